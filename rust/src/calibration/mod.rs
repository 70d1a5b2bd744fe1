//! The null distribution of the calibrated Anderson-Rubin test, simulated on the design.
//!
//! A draw has two errors for each row: u, which is the row's own, and f, which it shares with the rows that it
//! depends on. Both are weighted and partialled. For each share s the residual is then e = sqrt(1 - s) u + sqrt(s) f,
//! and the statistic is (g'g - tr Σ) / |Σ|, where g sums the instruments' scores and Σ is their middle matrix.

mod errors;
mod narrow;
pub mod shocks;
mod wide;

use std::sync::Mutex;

use ndarray::{Array1, Array2, ArrayView2};
use rayon::prelude::*;

use crate::design::Design;
use crate::linalg::matrices::Csr;
use crate::multipliers::Generator;
use crate::watch;
use narrow::Narrow;
use wide::Wide;

/// The draws that are computed side by side.
pub const DRAWS: usize = 8;
/// Up to this rank the draws share each SIMD instruction. Beyond it each draw has its own matrix products.
pub const NARROW_RANK: usize = 4;

/// A number for u in each of the draws, and then one for f in each.
type Lanes = [f64; 2 * DRAWS];

/// `factor` times a matrix with a row for each site, which all the rows at that site have in common.
pub struct Layer<'a> {
    pub factor: f64,
    /// The site of each row. Without it each row is a site.
    pub sites: Option<&'a [i64]>,
    pub n_sites: usize,
    /// Without it the matrix is the identity.
    pub matrix: Option<Csr<'a>>,
}

impl Layer<'_> {
    #[inline(always)]
    fn site_of(&self, row: usize) -> usize {
        self.sites.map_or(row, |sites| sites[row] as usize)
    }

    /// Call `visit(column, entry)` for a site's row of the matrix.
    #[inline(always)]
    fn for_each_entry(&self, site: usize, mut visit: impl FnMut(usize, f64)) {
        match &self.matrix {
            Some(matrix) => {
                for (column, entry) in matrix.row(site) {
                    visit(column, entry);
                }
            }
            None => visit(site, 1.0),
        }
    }
}

pub struct Calibration<'a> {
    /// Each of its rows must be a unit.
    pub design: &'a Design<'a>,
    /// The eigenvalues of P.
    pub shrinkage: Array1<f64>,
    pub root_weights: Option<&'a [f64]>,
    /// What multiplies each row's own error, in place of its root weight.
    pub own_scales: Option<&'a [f64]>,
    /// The weight k_ij of two rows is the sum of these layers' entries between their sites.
    pub pairs: &'a [Layer<'a>],
    /// f is the sum of these layers, each times the shocks of its own source.
    pub shared: &'a [Layer<'a>],
    /// Without shared layers it must be the one share zero.
    pub shares: &'a [f64],
    pub generator: Generator,
}

enum Route<'a> {
    Narrow(Narrow<'a>),
    Wide(Wide<'a>),
}

impl<'a> Calibration<'a> {
    /// The statistic of each draw at each share, with one row per draw.
    pub fn statistics(&'a self, n_draws: usize) -> Array2<f64> {
        let per_batch = DRAWS * self.mixes().len() / self.shares.len();
        let mut found = vec![0.0; n_draws.next_multiple_of(per_batch) * self.shares.len()];
        let batches = found.par_chunks_mut(per_batch * self.shares.len()).enumerate();
        let share_of_batch = 1.0 / batches.len() as f64;
        let route = if self.shrinkage.len() <= NARROW_RANK {
            Route::Narrow(Narrow::new(self))
        } else {
            Route::Wide(Wide::new(self))
        };
        // A thread keeps its errors' memory from batch to batch.
        let spare = Mutex::new(Vec::new());
        batches.filter(|_| !watch::stopped()).for_each(|(batch, out)| {
            let mut errors: Vec<Lanes> = spare.lock().expect("never poisoned").pop().unwrap_or_default();
            self.draw_errors(batch * per_batch, &mut errors);
            match &route {
                Route::Narrow(narrow) => narrow.write_statistics(&errors, out),
                Route::Wide(wide) => wide.write_statistics(&errors, out),
            }
            if per_batch > DRAWS {
                let mixed = out.to_vec();
                (0..per_batch).for_each(|draw| out[draw] = mixed[draw % DRAWS * 2 + draw / DRAWS]);
            }
            spare.lock().expect("never poisoned").push(errors);
            watch::advance(share_of_batch);
        });
        found.truncate(n_draws * self.shares.len());
        Array2::from_shape_vec((n_draws, self.shares.len()), found).expect("the length matches")
    }

    /// What u and f are multiplied by, at each share. If no error is shared, f is the u of further draws.
    fn mixes(&self) -> impl ExactSizeIterator<Item = (f64, f64)> {
        let shares = if self.shared.is_empty() { &[0.0, 1.0] } else { self.shares };
        shares.iter().map(|share| ((1.0 - share).sqrt(), share.sqrt()))
    }

    /// The statistic, from the sum of the scores and their middle matrix in the basis U. It is zero if Σ is.
    fn statistic(&self, sum: &[f64], middle: ArrayView2<f64>) -> f64 {
        let (mut numerator, mut square) = (0.0, 0.0);
        for (index, (row, weight)) in middle.rows().into_iter().zip(&self.shrinkage).enumerate() {
            numerator += weight * (sum[index] * sum[index] - row[index]);
            square += weight * row.iter().zip(&self.shrinkage).map(|(a, other)| a * a * other).sum::<f64>();
        }
        if square > 0.0 { numerator / square.sqrt() } else { 0.0 }
    }
}
