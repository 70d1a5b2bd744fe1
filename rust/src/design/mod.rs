//! The decomposed design, and the two products from which every statistic is built.
//!
//! A *unit* gets one bootstrap multiplier: a row, or a cluster. A *cell* is a row of the stored matrices.
//! Without clusters, equal rows share a cell. With clusters, a unit is a run of consecutive cells.

pub mod cells;
pub mod controls;
pub mod crossing;
pub mod effects;
pub mod projection;

use std::borrow::Cow;
use std::ops::Range;

use ndarray::{Array1, Array2};
use rayon::prelude::*;

use crate::linalg::blocks::Partition;
use crate::linalg::dense::par_product;
use crate::linalg::matrices::{Csr, ProductMatrix};
use crate::watch;
use cells::Merged;
use crossing::Crossing;
use effects::{Effects, Fronts};
use projection::ScaledRidge;

/// Entries that the partial sums of one product may take together.
const PARTIAL_SUM_ENTRIES: usize = 1 << 24;
const MOST_PARTIAL_SUMS: usize = 16;

pub struct Design<'a> {
    /// The rows, grouped into units.
    pub units: Partition,
    /// The cells: one per block where rows are merged, and otherwise grouped as `units`.
    pub cells: Partition,
    pub merged: Option<Merged<'a>>,
    /// U, the orthonormal basis of the partialled instruments. It has no columns if there is a `joint`.
    pub basis: ProductMatrix<'a>,
    pub eigenvalues: &'a [f64],
    /// The controls and instruments together, if the design is held as their factorisation.
    pub joint: Option<&'a Fronts>,
    pub crossing: Option<Crossing<'a>>,
    /// F, the absorbed columns, and the projection on them.
    pub absorbed: Csr<'a>,
    pub effects: &'a Effects,
    /// An orthonormal basis of the other controls. Where its features are sparse they are those of `basis`.
    pub controls: ProductMatrix<'a>,
}

impl Design<'_> {
    pub fn n_rows(&self) -> usize {
        self.units.n_rows()
    }

    /// The eigenvalues of P.
    pub fn shrinkage(&self, ScaledRidge { ridge, scale }: ScaledRidge) -> Array1<f64> {
        self.eigenvalues.iter().map(|value| value / (value + ridge) * scale).collect()
    }

    /// The cell of a row, and the row's scale.
    #[inline]
    pub fn cell_of(&self, row: usize) -> (usize, f64) {
        self.merged.as_ref().map_or((row, 1.0), |merged| (merged.cells[row] as usize, merged.scale[row]))
    }

    pub fn spread(&self, by_cell: Vec<f64>) -> Vec<f64> {
        cells::spread(self.merged.as_ref(), by_cell)
    }

    pub fn gather<'b>(&self, by_row: &'b [f64]) -> Cow<'b, [f64]> {
        cells::gather(self.merged.as_ref(), by_row)
    }

    /// The diagonal of `a * b'` over cells, where `a(rows)` gives some rows of the first factor.
    pub fn outer_diagonal(
        &self,
        a: impl Fn(Range<usize>) -> Array2<f64> + Sync,
        b: &ProductMatrix,
    ) -> Vec<f64> {
        let each_row = Partition::Single(self.cells.n_rows());
        each_row.build(b.n_columns(), |rows, entries| {
            if b.n_columns() > 0 {
                each_row.add_outer(rows.clone(), a(rows.clone()).view(), b.rows(rows).view(), entries);
            }
        })
    }

    /// Add `factor` times the diagonal blocks of Q Q' to `blocks`, which is over cells.
    pub fn plus_controls(&self, blocks: Vec<f64>, factor: f64) -> Vec<f64> {
        self.cells.update(blocks, self.controls.n_columns(), |blocks, entries| {
            let rows = self.controls.rows(self.cells.rows(blocks.clone()));
            self.cells.add_outer(blocks, (&rows * factor).view(), rows.view(), entries);
        })
    }

    /// The diagonal blocks of `U diag(shrinkage) U'` over cells.
    pub fn projection_blocks(&self, shrinkage: &Array1<f64>) -> Vec<f64> {
        self.cells.build(self.basis.n_columns(), |blocks, entries| {
            let rows = self.basis.rows(self.cells.rows(blocks.clone()));
            self.cells.add_outer(blocks, (&rows * shrinkage).view(), rows.view(), entries);
        })
    }

    /// `left' * middle * right` for each left factor, where `middle` is a product as in `fit`.
    pub fn sandwiches<const N: usize>(
        &self,
        lefts: [&ProductMatrix; N],
        middle: &[&[f64]],
        right: &ProductMatrix,
    ) -> [Array2<f64>; N] {
        let width = right.n_columns();
        let n_features = lefts.map(|left| if left.n_columns() == 0 { 0 } else { left.features.dim().1 });
        let chunks = if width == 0 { Vec::new() } else { self.cells.chunks(width) };
        let size = (n_features.iter().sum::<usize>() * width).max(1);
        let n_parts =
            (PARTIAL_SUM_ENTRIES.min(self.absorbed.n_rows() * width / 4) / size).clamp(2, MOST_PARTIAL_SUMS);
        let zeros = || n_features.map(|rows| Array2::zeros((rows, width)));
        let partial_sum = |part: &[Range<usize>]| {
            let mut sums = zeros();
            for blocks in part.iter().take_while(|_| !watch::stopped()) {
                let rows = self.cells.rows(blocks.clone());
                let values = middle.iter().fold(right.rows(rows.clone()), |values, matrix| {
                    self.cells.apply(matrix, blocks.clone(), values.view()).into()
                });
                for (left, sums) in lefts.iter().zip(&mut sums).filter(|(left, _)| left.n_columns() > 0) {
                    left.features.add_t_dot(rows.clone(), values.view(), sums);
                }
            }
            sums
        };
        let parts: Vec<_> =
            chunks.par_chunks(chunks.len().div_ceil(n_parts).max(1)).map(partial_sum).collect();
        let total = parts.into_iter().reduce(|mut total, part| {
            total.iter_mut().zip(&part).for_each(|(total, part)| *total += part);
            total
        });
        let mut total = total.unwrap_or_else(zeros);
        for (left, sums) in lefts.iter().zip(&mut total).filter(|(left, _)| left.n_columns() > 0) {
            if let Some(small) = &left.coefficients {
                *sums = par_product(small.t(), sums.view());
            }
        }
        total
    }
}
