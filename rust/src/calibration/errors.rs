//! The simulated errors of a batch of draws, weighted and partialled.

use std::ops::Range;

use ndarray::{Array2, ArrayView2, aview2};

use super::shocks::Shocks;
use super::{Calibration, DRAWS, Lanes, Layer};
use crate::linalg::dense::add_multiple;
use crate::linalg::matrices::Features;
use crate::linalg::simd::vectorised;

/// Rows whose errors stay in the cache from one step to the next.
const ROWS: usize = 512;

fn bands(n_rows: usize) -> impl Iterator<Item = Range<usize>> {
    (0..n_rows).step_by(ROWS).map(move |first| first..n_rows.min(first + ROWS))
}

impl Calibration<'_> {
    /// Fill `errors` with a row for each row of the data.
    pub(super) fn draw_errors(&self, first_draw: usize, errors: &mut Vec<Lanes>) {
        let design = self.design;
        let sources = self.shared.iter().zip(1..);
        let by_site: Vec<_> =
            sources.map(|(layer, source)| self.at_sites(layer, source, first_draw)).collect();
        let mut own = Shocks::new(self.generator, 0, first_draw);
        let mut further = self.shared.is_empty().then(|| Shocks::new(self.generator, 0, first_draw + DRAWS));
        let mut sums = Sums::new(self);
        let mut by_cell = vec![[0.0; 2 * DRAWS]; design.merged.as_ref().map_or(0, |merged| merged.n_cells)];
        errors.resize(design.n_rows(), [0.0; 2 * DRAWS]);
        for rows in bands(errors.len()) {
            vectorised(
                #[inline(always)]
                || {
                    for row in rows.clone() {
                        let mut lanes = [0.0; 2 * DRAWS];
                        let weight = self.root_weights.map_or(1.0, |roots| roots[row]);
                        let scale = self.own_scales.map_or(1.0, |scales| scales[row]);
                        add_multiple(&mut lanes[..DRAWS], scale, &own.take());
                        if let Some(further) = &mut further {
                            add_multiple(&mut lanes[DRAWS..], scale, &further.take());
                        }
                        for (layer, values) in self.shared.iter().zip(&by_site) {
                            add_multiple(&mut lanes[DRAWS..], weight, &values[layer.site_of(row)]);
                        }
                        errors[row] = lanes;
                        if design.merged.is_some() {
                            let (cell, scale) = design.cell_of(row);
                            add_multiple(&mut by_cell[cell], scale, &lanes);
                        }
                    }
                },
            );
            if design.merged.is_none() {
                sums.add(self, rows.clone(), aview2(&errors[rows]));
            }
        }
        if design.merged.is_none() {
            return sums.subtract_fit(self, errors);
        }
        sums.add(self, 0..by_cell.len(), aview2(&by_cell));
        by_cell.fill([0.0; 2 * DRAWS]);
        sums.subtract_fit(self, &mut by_cell);
        for (row, lanes) in errors.iter_mut().enumerate() {
            let (cell, scale) = design.cell_of(row);
            add_multiple(lanes, scale, &by_cell[cell]);
        }
    }

    /// One part of f at each site.
    fn at_sites(&self, layer: &Layer, source: usize, first_draw: usize) -> Vec<[f64; DRAWS]> {
        let mut shocks = Shocks::new(self.generator, source, first_draw);
        let count = layer.matrix.map_or(layer.n_sites, |matrix| matrix.n_columns);
        let shocks: Vec<_> = (0..count).map(|_| shocks.take()).collect();
        let at_site = |site| {
            let mut sum = [0.0; DRAWS];
            layer.for_each_entry(site, |shock, entry| {
                add_multiple(&mut sum, layer.factor * entry, &shocks[shock])
            });
            sum
        };
        (0..layer.n_sites).map(at_site).collect()
    }
}

/// The errors' products with the absorbed columns, and with the features of the other controls.
struct Sums {
    absorbed: Array2<f64>,
    others: Array2<f64>,
}

impl Sums {
    fn new(Calibration { design, .. }: &Calibration) -> Self {
        let zeros = |count| Array2::zeros((count, 2 * DRAWS));
        Self { absorbed: zeros(design.absorbed.n_columns), others: zeros(design.controls.features.dim().1) }
    }

    fn add(
        &mut self,
        Calibration { design, .. }: &Calibration,
        cells: Range<usize>,
        values: ArrayView2<f64>,
    ) {
        Features::Sparse(design.absorbed).add_t_dot(cells.clone(), values, &mut self.absorbed);
        if design.controls.n_columns() > 0 {
            design.controls.features.add_t_dot(cells, values, &mut self.others);
        }
    }

    /// Take what the controls fit of the errors from `values`, which has a row for each cell.
    fn subtract_fit(self, Calibration { design, .. }: &Calibration, values: &mut [Lanes]) {
        let absorbed = design.effects.solve(self.absorbed);
        let others = design.controls.finish(self.others.view());
        let (absorbed, others) =
            (absorbed.as_slice().expect("standard layout"), design.controls.times(others.view()));
        let (absorbed, _) = absorbed.as_chunks::<{ 2 * DRAWS }>();
        for cells in bands(values.len()) {
            let fitted = others.rows(cells.clone());
            let (fitted, _) = fitted.as_slice().expect("standard layout").as_chunks::<{ 2 * DRAWS }>();
            vectorised(
                #[inline(always)]
                || {
                    for (cell, fitted) in cells.zip(fitted) {
                        let mut lanes = values[cell];
                        add_multiple(&mut lanes, -1.0, fitted);
                        for (column, entry) in design.absorbed.row(cell) {
                            add_multiple(&mut lanes, -entry, &absorbed[column]);
                        }
                        values[cell] = lanes;
                    }
                },
            );
        }
    }
}
