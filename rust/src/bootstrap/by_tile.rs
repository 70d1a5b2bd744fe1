//! Rademacher draws on a dense design, eight columns at a time.
//!
//! With Y = DQ - F C_F - Q C_Q / 2, the dense part of v' Xi v is |diag(w)^(1/2) U'v|^2 + 2 (Y'v).(Q'v).
//! Writing the last term as a difference of squares makes it a weighted sum of squares of the columns
//! [U, Q + Y, Q - Y] times v, so that each tile of columns can be finished alone.

use ndarray::{Array2, CowArray, Ix2, s};

use super::Bootstrap;
use crate::multipliers::Generator;
use crate::signs::kernels::weighted_dots;
use crate::signs::sweep::{Precision, Sweep, Tile};

/// The columns [U, Q + Y, Q - Y] and the weights of their squares.
struct Columns<'a> {
    basis: CowArray<'a, f64, Ix2>,
    controls: CowArray<'a, f64, Ix2>,
    /// Y, scaled to the size of Q so that the difference of squares loses no digits.
    partner: Array2<f64>,
    weights: Vec<f64>,
}

impl<'a> Columns<'a> {
    fn new(bootstrap: &Bootstrap<'a, '_>) -> Self {
        let (design, n) = (bootstrap.design, bootstrap.design.n_rows());
        assert!(design.merged.is_none(), "merged rows come with sparse features");
        let (controls, mut partner) = (design.controls.rows(0..n), bootstrap.partner());
        let size =
            (partner.iter().map(|entry| entry * entry).sum::<f64>() / controls.ncols().max(1) as f64).sqrt();
        partner /= size.max(f64::MIN_POSITIVE);
        let mut weights = bootstrap.shrinkage.to_vec();
        weights.extend([0.5 * size, -0.5 * size].iter().flat_map(|&weight| vec![weight; controls.ncols()]));
        weights.resize(weights.len().next_multiple_of(8), 0.0);
        Self { basis: design.basis.rows(0..n), controls, partner, weights }
    }

    #[inline]
    fn entries(&self, row: usize, tile: usize) -> Tile {
        let (rank, width) = (self.basis.ncols(), self.controls.ncols());
        if let Some(whole) = self.basis.row(row).to_slice().and_then(|row| row.as_chunks().0.get(tile)) {
            return *whole;
        }
        std::array::from_fn(|lane| match 8 * tile + lane {
            k if k < rank => self.basis[[row, k]],
            k if k < rank + width => self.controls[[row, k - rank]] + self.partner[[row, k - rank]],
            k if k < rank + 2 * width => {
                self.controls[[row, k - rank - width]] - self.partner[[row, k - rank - width]]
            }
            _ => 0.0,
        })
    }
}

impl Bootstrap<'_, '_> {
    /// The part of the Gram entries that comes from U and Q.
    pub(super) fn grams_by_tile(
        &self,
        generator: Generator,
        n_draws: usize,
        precision: Precision,
        share: f64,
    ) -> Array2<f64> {
        let (columns, units) = (Columns::new(self), &self.design.units);
        let (n_columns, n_layers) =
            (columns.basis.ncols() + 2 * columns.controls.ncols(), self.n_variables());
        let score = |tile, variable, unit: usize| {
            units.rows(unit..unit + 1).fold([0.0; 8], |sum: Tile, row| {
                let (entries, value) = (columns.entries(row, tile), self.values[[row, variable]]);
                std::array::from_fn(|k| sum[k] + entries[k] * value)
            })
        };
        let finish = |tile: usize, _, sums: &[&[Tile]]| {
            let weights = &columns.weights.as_chunks().0[tile];
            let mut grams = self.zero_grams(sums[0].len());
            for (&(a, b), mut entries) in self.pairs.iter().zip(grams.rows_mut()) {
                let entries = entries.as_slice_mut().expect("rows are contiguous");
                weighted_dots(self.arch, weights, sums[a], sums[b], entries);
            }
            grams
        };
        let mut grams = self.zero_grams(n_draws);
        let sweep = Sweep {
            arch: self.arch,
            precision,
            generator,
            n_units: units.n_blocks(),
            n_columns,
            n_layers,
            n_draws,
            share,
        };
        sweep.run(score, finish, |first, part| {
            let wanted = part.ncols().min(n_draws - first);
            grams.slice_mut(s![.., first..first + wanted]).scaled_add(1.0, &part.slice(s![.., ..wanted]));
        });
        grams
    }
}
