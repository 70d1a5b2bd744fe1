//! The matrix Xi of the bootstrap, through its low-rank parts.
//!
//! With P the ridge projection, D its diagonal blocks and M the residual maker of the controls,
//! T = M (P - D) M. The diagonal blocks of T are A, and Xi = T - A.

pub mod crossed;
pub mod debias;

use ndarray::{Array2, Axis, concatenate, s};
use rayon::prelude::*;

use crate::design::Design;
use crate::design::projection::Projection;
use crate::linalg::dense::{add_all, par_product, product};
use crate::linalg::matrices::ProductMatrix;
use crate::watch;

/// Where |Xi|^2 is below this share of |P|^2, the low-rank sums have lost too many digits.
const CANCELLATION: f64 = 1e-6;
/// Below these shares |Xi|^2 is rounding noise: summed entry by entry, and from the low-rank parts.
const NOISE_BY_ENTRY: f64 = 1e-18;
const NOISE_LOW_RANK: f64 = 1e-10;
/// Rounding takes no sum of squares further below zero than this share of |P|^2.
const BEYOND_ROUNDING: f64 = 1e-4;
/// The most multiplications to spend on summing entry by entry.
const ENTRYWISE_BUDGET: f64 = 5e10;

pub struct Xi<'a, 'b> {
    design: &'b Design<'a>,
    pub projection: Projection<'a, 'b>,
    /// The blocks of A.
    pub bias: Vec<f64>,
    /// For each unit, the trace of its block of P_W D P_W, and that block's inner product with D.
    sandwich: [Vec<f64>; 2],
}

/// K_lambda, and the largest over units of three sums of squares, which are NaN unless asked for.
///
/// Only a fault makes K_lambda or a row sum clearly negative. Such a sum is passed on, for the caller to report.
pub struct Sums {
    pub total: f64,
    /// Of P within the unit's own block.
    pub own: f64,
    /// Of Xi in the unit's rows.
    pub row: f64,
    /// Of P in the unit's rows, outside its own block.
    pub projection_row: f64,
    /// That sum of Xi for every unit. It is empty unless asked for.
    pub rows: Vec<f64>,
}

impl<'a, 'b> Xi<'a, 'b> {
    /// `leverage` is that of `Design::bias`.
    pub fn new(projection: Projection<'a, 'b>, leverage: Option<&[f64]>) -> Self {
        let (design, units, d) = (projection.design, &projection.design.units, &projection.blocks);
        let blocks = design.control_sandwich(d);
        let sandwich = [units.sums(units.diagonal(&blocks)), units.inner(d, &blocks)];
        Self { design, bias: design.bias(d, leverage, blocks), sandwich, projection }
    }

    pub fn sums(&self, with_rows: bool, with_projection_rows: bool) -> Sums {
        let (units, d, a) = (&self.design.units, &self.projection.blocks, &self.bias);
        let largest = |sums: &[f64]| sums.iter().copied().fold(0.0, f64::max);
        let [own, mixed, bias] = [(d, d), (d, a), (a, a)].map(|(left, right)| units.inner(left, right));
        let squares = (with_rows || with_projection_rows).then(|| self.projection.squared_traces());
        let scale = squares.as_deref().map_or_else(|| self.projection.squared_norm(), total_of);
        let projection_rows = squares.map(|squares| add_all(squares, -1.0, &own));

        // <D, D h + h D> - <D, blocks(P_W D P_W)> is <D, A>.
        let low_rank = scale - total_of(&own) - total_of(&mixed) - total_of(&bias);
        let is_faulty = |sum: f64| sum.is_nan() || sum < -BEYOND_ROUNDING * scale;
        let is_cancelled = low_rank <= CANCELLATION * scale && !is_faulty(low_rank);
        let by_entry = is_cancelled.then(|| self.entrywise_row_sums()).flatten();
        let (total, noise) =
            by_entry.as_ref().map_or((low_rank, NOISE_LOW_RANK), |rows| (rows.iter().sum(), NOISE_BY_ENTRY));
        let projection_row = projection_rows.as_deref().map_or(f64::NAN, largest);
        // See "Row sums" in docs/algebra.md. There <D^2, h> is half of <D, A> + <D, blocks(P_W D P_W)>.
        let row_sums = |sums| {
            let [traces, inner] = &self.sandwich;
            let (through, gap) = (self.projection.through_controls(traces), self.design.control_gap(d));
            let terms =
                [(0.5, inner), (-1.5, &mixed), (-1.0, &bias), (2.0, &through), (1.0, &units.sums(gap))];
            terms.into_iter().fold(sums, |sums, (factor, term)| add_all(sums, factor, term))
        };
        let rows =
            projection_rows.filter(|_| with_rows).map(|sums| by_entry.unwrap_or_else(|| row_sums(sums)));
        Sums {
            total: if total > noise * scale || is_faulty(total) { total } else { 0.0 },
            own: largest(&own),
            row: rows.as_deref().map_or(f64::NAN, |rows| {
                rows.iter().copied().find(|&sum| is_faulty(sum)).unwrap_or_else(|| largest(rows))
            }),
            projection_row,
            rows: rows.unwrap_or_default(),
        }
    }

    /// The row sums from the entries of Xi, a band at a time, if there is a basis and it is affordable.
    fn entrywise_row_sums(&self) -> Option<Vec<f64>> {
        let (design, units, n) = (self.design, &self.design.units, self.design.n_rows());
        let width = design.basis.n_columns() + 2 * (design.absorbed.n_columns + design.controls.n_columns());
        let shrinkage =
            self.projection.shrinkage().filter(|_| (n as f64).powi(2) * width as f64 <= ENTRYWISE_BUDGET)?;
        let whole = |matrix: &ProductMatrix| {
            let by_cell = matrix.rows(0..matrix.features.dim().0);
            Array2::from_shape_fn((n, matrix.n_columns()), |(row, column)| {
                let (cell, scale) = design.cell_of(row);
                scale * by_cell[[cell, column]]
            })
        };
        let u = whole(&design.basis);
        // P_W = dual q', and T less its diagonal blocks is that of P + P_W D + D P_W - P_W D P_W.
        let (absorbed, controls) = (whole(&design.absorbed_matrix()), whole(&design.controls));
        let dual = concatenate![Axis(1), design.effects.solve(absorbed.t().to_owned()).t(), controls];
        let q = concatenate![Axis(1), absorbed, controls];
        let dq = units.apply(&self.projection.blocks, units.all(), q.view());
        let r = &dq - &(par_product(dual.view(), par_product(q.t(), dq.view()).view()) * 0.5);
        let (left, right) =
            (concatenate![Axis(1), &u * shrinkage, dual, r], concatenate![Axis(1), u, r, dual]);
        let band_sums = |band: std::ops::Range<usize>| {
            let rows = units.rows(band.clone());
            let mut entries = if watch::stopped() {
                Array2::zeros((rows.len(), n))
            } else {
                product(left.slice(s![rows.clone(), ..]), right.t())
            };
            band.map(move |unit| {
                let own = units.rows(unit..unit + 1);
                let mut entries = entries.slice_mut(s![own.start - rows.start..own.end - rows.start, ..]);
                entries.slice_mut(s![.., own]).fill(0.0);
                entries.iter().map(|entry| entry * entry).sum::<f64>()
            })
        };
        Some(units.chunks(n).into_par_iter().flat_map_iter(band_sums).collect())
    }
}

/// A sum in parts, which keeps its rounding small however many terms there are.
fn total_of(terms: &[f64]) -> f64 {
    terms.chunks(1 << 10).map(|part| part.iter().sum::<f64>()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Example, assert_close};

    #[test]
    fn sums_match_the_whole_matrix_with_and_without_clusters() {
        for sizes in [vec![], vec![3, 1, 5, 2, 9]] {
            let example = Example::new(20, &sizes);
            let (design, whole) = (example.design(), example.xi());
            let leverage = design.control_leverage();
            let rows = design.units.all().map(|unit| whole.slice(s![design.units.rows(unit..unit + 1), ..]));
            let expected: Vec<f64> = rows.map(|rows| rows.pow2().sum()).collect();
            let projection = Projection::new(&design, None, Example::PENALTY);
            let xi = Xi::new(projection, Some(&leverage));
            assert_close(&xi.entrywise_row_sums().unwrap(), &expected);
            let Sums { total, row, .. } = xi.sums(true, false);
            assert_close(&[total, row], &[whole.pow2().sum(), expected.iter().copied().fold(0.0, f64::max)]);
        }
    }

    #[test]
    fn sums_that_wrong_leverages_make_negative_are_not_hidden() {
        let example = Example::new(20, &[]);
        let (design, leverage) = (example.design(), vec![30.0; 20]);
        let projection = Projection::new(&design, None, Example::PENALTY);
        let Sums { total, row, .. } = Xi::new(projection, Some(&leverage)).sums(true, false);
        assert!(total < 0.0 && row < 0.0);
    }
}
