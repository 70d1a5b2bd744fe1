//! Block-diagonal matrices, stored as their blocks one after another, each row by row.
//!
//! Without clusters every block is 1 by 1, and such a matrix is just its diagonal.

use std::ops::Range;

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, aview1, s};
use rayon::prelude::*;

use crate::linalg::dense::{add_product, add_scaled_product, dot};
use crate::watch;

/// Entries of a dense piece that should stay in cache.
const CHUNK_ENTRIES: usize = 1 << 15;
const LEAST_CHUNK_ROWS: usize = 32;

/// How consecutive rows are grouped into blocks.
#[derive(Clone)]
pub enum Partition {
    Single(usize),
    Blocks { first_row: Vec<usize>, first_entry: Vec<usize> },
}

impl Partition {
    pub fn from_sizes(sizes: impl Iterator<Item = usize>) -> Self {
        let (mut first_row, mut first_entry) = (vec![0], vec![0]);
        for (block, size) in sizes.enumerate() {
            first_row.push(first_row[block] + size);
            first_entry.push(first_entry[block] + size * size);
        }
        Self::Blocks { first_row, first_entry }
    }

    pub fn n_blocks(&self) -> usize {
        match self {
            Self::Single(n) => *n,
            Self::Blocks { first_row, .. } => first_row.len() - 1,
        }
    }

    pub fn all(&self) -> Range<usize> {
        0..self.n_blocks()
    }

    /// The rows that some blocks cover.
    #[inline]
    pub fn rows(&self, blocks: Range<usize>) -> Range<usize> {
        match self {
            Self::Single(_) => blocks,
            Self::Blocks { first_row, .. } => first_row[blocks.start]..first_row[blocks.end],
        }
    }

    /// Where some blocks are stored.
    #[inline]
    pub fn entries(&self, blocks: Range<usize>) -> Range<usize> {
        match self {
            Self::Single(_) => blocks,
            Self::Blocks { first_entry, .. } => first_entry[blocks.start]..first_entry[blocks.end],
        }
    }

    pub fn n_rows(&self) -> usize {
        self.rows(self.all()).end
    }

    pub fn n_entries(&self) -> usize {
        self.entries(self.all()).end
    }

    /// The entries per row.
    pub fn mean_size(&self) -> usize {
        self.n_entries() / self.n_rows().max(1)
    }

    pub fn block<'a>(&self, matrix: &'a [f64], block: usize) -> ArrayView2<'a, f64> {
        let size = self.rows(block..block + 1).len();
        ArrayView2::from_shape((size, size), &matrix[self.entries(block..block + 1)]).expect("a square")
    }

    /// Runs of whole blocks, each small enough to hold densely with `width` entries per row.
    pub fn chunks(&self, width: usize) -> Vec<Range<usize>> {
        let enough = (CHUNK_ENTRIES / width.max(1)).max(LEAST_CHUNK_ROWS);
        if let Self::Single(n) = *self {
            return (0..n).step_by(enough).map(|start| start..n.min(start + enough)).collect();
        }
        let (mut chunks, mut start) = (Vec::new(), 0);
        for end in 1..=self.n_blocks() {
            if self.rows(start..end).len() >= enough || end == self.n_blocks() {
                chunks.push(start..end);
                start = end;
            }
        }
        chunks
    }

    /// A block-diagonal matrix whose stretches are written in parallel by `fill(blocks, entries)`.
    pub fn build(&self, width: usize, fill: impl Fn(Range<usize>, &mut [f64]) + Sync) -> Vec<f64> {
        self.update(vec![0.0; self.n_entries()], width, fill)
    }

    /// The same, where `fill` changes the entries of `matrix`.
    pub fn update(
        &self,
        mut matrix: Vec<f64>,
        width: usize,
        fill: impl Fn(Range<usize>, &mut [f64]) + Sync,
    ) -> Vec<f64> {
        let (mut rest, mut pieces) = (matrix.as_mut_slice(), Vec::new());
        for blocks in self.chunks(width) {
            let piece = rest.split_off_mut(..self.entries(blocks.clone()).len()).expect("chunks tile it");
            pieces.push((blocks, piece));
        }
        pieces.into_par_iter().filter(|_| !watch::stopped()).for_each(|(blocks, piece)| fill(blocks, piece));
        matrix
    }

    /// Each of `blocks`, with its rows counted from the first of them and its part of `entries`.
    pub fn each_mut<'a>(
        &'a self,
        blocks: Range<usize>,
        mut entries: &'a mut [f64],
    ) -> impl Iterator<Item = (usize, Range<usize>, ArrayViewMut2<'a, f64>)> {
        let origin = self.rows(blocks.clone()).start;
        blocks.map(move |block| {
            let rows = self.rows(block..block + 1);
            let own = entries.split_off_mut(..rows.len() * rows.len()).expect("entries cover the blocks");
            let view = ArrayViewMut2::from_shape((rows.len(), rows.len()), own).expect("a square");
            (block, rows.start - origin..rows.end - origin, view)
        })
    }

    /// Add the diagonal blocks of `a * b'` to `entries`. All three cover just `blocks`.
    pub fn add_outer(
        &self,
        blocks: Range<usize>,
        a: ArrayView2<f64>,
        b: ArrayView2<f64>,
        entries: &mut [f64],
    ) {
        if let Self::Single(_) = self {
            let (a, b, width) = (a.as_standard_layout(), b.as_standard_layout(), a.ncols().max(1));
            let [a, b] =
                [a.as_slice(), b.as_slice()].map(|all| all.expect("standard layout").chunks_exact(width));
            entries.iter_mut().zip(a).zip(b).for_each(|((entry, a), b)| *entry += dot(a, b));
            return;
        }
        for (_, rows, out) in self.each_mut(blocks, entries) {
            add_product(out, a.slice(s![rows.clone(), ..]), b.slice(s![rows, ..]).t());
        }
    }

    /// `matrix * values`, where `values` covers just `blocks`.
    pub fn apply(&self, matrix: &[f64], blocks: Range<usize>, values: ArrayView2<f64>) -> Array2<f64> {
        if let Self::Single(_) = self {
            return &values * &aview1(&matrix[blocks]).insert_axis(Axis(1));
        }
        let origin = self.rows(blocks.clone()).start;
        let mut out = Array2::zeros(values.dim());
        for block in blocks {
            let rows = self.rows(block..block + 1);
            let rows = s![rows.start - origin..rows.end - origin, ..];
            add_product(out.slice_mut(rows), self.block(matrix, block), values.slice(rows));
        }
        out
    }

    /// Add the product of two block-diagonal matrices to `entries`, which covers just `blocks`.
    pub fn add_product(&self, blocks: Range<usize>, a: &[f64], b: &[f64], entries: &mut [f64]) {
        if let Self::Single(_) = self {
            let factors = a[blocks.clone()].iter().zip(&b[blocks]);
            return entries.iter_mut().zip(factors).for_each(|(entry, (a, b))| *entry += a * b);
        }
        for (block, _, out) in self.each_mut(blocks, entries) {
            add_scaled_product(out, 1.0, self.block(a, block), self.block(b, block));
        }
    }

    pub fn product(&self, a: &[f64], b: &[f64]) -> Vec<f64> {
        self.build(self.mean_size(), |blocks, entries| self.add_product(blocks, a, b, entries))
    }

    /// `sign * matrix + X + X'`, where `half(blocks, entries)` adds some blocks of X to entries that are zero.
    pub fn plus_symmetric(
        &self,
        sign: f64,
        matrix: Vec<f64>,
        width: usize,
        half: impl Fn(Range<usize>, &mut [f64]) + Sync,
    ) -> Vec<f64> {
        self.update(matrix, width.max(self.mean_size()), |blocks, entries| {
            let (mut own, mut start) = (vec![0.0; entries.len()], 0);
            half(blocks.clone(), &mut own);
            if let Self::Single(_) = self {
                return entries
                    .iter_mut()
                    .zip(own)
                    .for_each(|(entry, own)| *entry = sign * *entry + 2.0 * own);
            }
            for size in blocks.map(|block| self.rows(block..block + 1).len()) {
                let (own, rows) = (&own[start..][..size * size], entries[start..].chunks_mut(size.max(1)));
                for (i, row) in rows.take(size).enumerate() {
                    (0..size).for_each(|j| row[j] = sign * row[j] + (own[i * size + j] + own[j * size + i]));
                }
                start += size * size;
            }
        })
    }

    /// The sum of the entrywise product within each block.
    pub fn inner(&self, a: &[f64], b: &[f64]) -> Vec<f64> {
        let one = |block: usize| dot(&a[self.entries(block..block + 1)], &b[self.entries(block..block + 1)]);
        match self {
            Self::Single(_) => self.product(a, b),
            Self::Blocks { .. } => self.all().into_par_iter().map(one).collect(),
        }
    }

    /// The diagonal of a block-diagonal matrix.
    pub fn diagonal(&self, matrix: &[f64]) -> Vec<f64> {
        match self {
            Self::Single(_) => matrix.to_vec(),
            Self::Blocks { .. } => {
                self.all().flat_map(|block| self.block(matrix, block).into_diag()).copied().collect()
            }
        }
    }

    /// Sum one number for each row into one for each block. From a diagonal, that gives the blocks' traces.
    pub fn sums(&self, by_row: Vec<f64>) -> Vec<f64> {
        match self {
            Self::Single(_) => by_row,
            Self::Blocks { .. } => {
                self.all().map(|block| by_row[self.rows(block..block + 1)].iter().sum()).collect()
            }
        }
    }
}
