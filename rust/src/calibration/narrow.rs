//! The statistics of a batch of draws for a few instruments, with the draws side by side in SIMD registers.

use std::array::from_fn;

use ndarray::{Array2, CowArray, Ix2};

use super::{Calibration, DRAWS, Lanes, Layer};
use crate::linalg::dense::add_multiple;
use crate::linalg::simd::vectorised;

/// An entry of Σ in each draw, as its coefficients of u u, of u f and f u together, and of f f.
type Entry = [[f64; DRAWS]; 3];

pub struct Narrow<'a> {
    calibration: &'a Calibration<'a>,
    /// U, with a row for each cell.
    basis: CowArray<'a, f64, Ix2>,
}

impl<'a> Narrow<'a> {
    pub fn new(calibration: &'a Calibration<'a>) -> Self {
        let basis = calibration.design.basis.rows(0..calibration.design.cells.n_rows());
        let is_standard = basis.is_standard_layout();
        let basis = if is_standard { basis } else { basis.as_standard_layout().into_owned().into() };
        Self { calibration, basis }
    }

    pub fn write_statistics(&self, errors: &[Lanes], out: &mut [f64]) {
        match self.basis.ncols() {
            1 => self.at_rank::<1>(errors, out),
            2 => self.at_rank::<2>(errors, out),
            3 => self.at_rank::<3>(errors, out),
            _ => self.at_rank::<4>(errors, out),
        }
    }

    fn at_rank<const R: usize>(&self, errors: &[Lanes], out: &mut [f64]) {
        let (mut total, mut middle) = ([[0.0; 2 * DRAWS]; R], [[Entry::default(); R]; R]);
        for layer in self.calibration.pairs {
            // Every layer's sites hold all the rows, so each gives the same total.
            total = vectorised(
                #[inline(always)]
                || self.add_layer(layer, errors, &mut middle),
            );
        }
        for (draw, out) in out.chunks_mut(self.calibration.mixes().len()).enumerate() {
            for (out, (own, shared)) in out.iter_mut().zip(self.calibration.mixes()) {
                let sum = total.map(|lanes| own * lanes[draw] + shared * lanes[DRAWS + draw]);
                let mixed = Array2::from_shape_fn((R, R), |(a, b)| {
                    let [first, both, second] = middle[a.max(b)][a.min(b)].map(|lanes| lanes[draw]);
                    own * own * first + own * shared * both + shared * shared * second
                });
                *out = self.calibration.statistic(&sum, mixed.view());
            }
        }
    }

    /// Add a layer's term to the lower triangle of Σ, and return the sum of all the scores.
    #[inline(always)]
    fn add_layer<const R: usize>(
        &self,
        layer: &Layer,
        errors: &[Lanes],
        middle: &mut [[Entry; R]; R],
    ) -> [Lanes; R] {
        let (basis, _) = self.basis.as_slice().expect("standard layout").as_chunks::<R>();
        let zeros = [[0.0; 2 * DRAWS]; R];
        let mut by_site = vec![zeros; layer.sites.map_or(0, |_| layer.n_sites)];
        for (row, &site) in layer.sites.unwrap_or_default().iter().enumerate() {
            self.add_scores(&mut by_site[site as usize], 1.0, basis, errors, row);
        }
        let mut total = zeros;
        for site in 0..layer.n_sites {
            let (mut own, mut near) = (zeros, zeros);
            match layer.sites {
                Some(_) => own = by_site[site],
                None => self.add_scores(&mut own, 1.0, basis, errors, site),
            }
            match &layer.matrix {
                None => add_multiple(near.as_flattened_mut(), layer.factor, own.as_flattened()),
                Some(matrix) => {
                    for (other, entry) in matrix.row(site) {
                        let weight = layer.factor * entry;
                        match layer.sites {
                            Some(_) => {
                                add_multiple(near.as_flattened_mut(), weight, by_site[other].as_flattened())
                            }
                            None => self.add_scores(&mut near, weight, basis, errors, other),
                        }
                    }
                }
            }
            add_multiple(total.as_flattened_mut(), 1.0, own.as_flattened());
            for (a, left) in own.iter().enumerate() {
                for (entry, right) in middle[a][..=a].iter_mut().zip(&near) {
                    *entry = [
                        from_fn(|k| entry[0][k] + left[k] * right[k]),
                        from_fn(|k| entry[1][k] + left[k] * right[DRAWS + k] + left[DRAWS + k] * right[k]),
                        from_fn(|k| entry[2][k] + left[DRAWS + k] * right[DRAWS + k]),
                    ];
                }
            }
        }
        total
    }

    /// Add `weight` times a row's scores to `sums`.
    #[inline(always)]
    fn add_scores<const R: usize>(
        &self,
        sums: &mut [Lanes; R],
        weight: f64,
        basis: &[[f64; R]],
        errors: &[Lanes],
        row: usize,
    ) {
        let ((cell, scale), lanes) = (self.calibration.design.cell_of(row), errors[row]);
        for (sum, entry) in sums.iter_mut().zip(basis[cell]) {
            add_multiple(sum, weight * scale * entry, &lanes);
        }
    }
}
