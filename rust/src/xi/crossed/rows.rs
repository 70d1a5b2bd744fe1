//! Sparse matrices times dense ones, in 32 bits.

use std::ops::Range;

use rayon::prelude::*;

use crate::linalg::factored::Csr;
use crate::linalg::simd::vectorised;

/// The numbers in one SIMD register, at most, and in a strip of a dense matrix that stays in the cache.
pub const LANES: usize = 16;
pub const STRIP: usize = 64;

/// A sparse matrix, as each row's columns and values.
pub struct Rows(pub Vec<Vec<(u32, f32)>>);

impl Rows {
    pub fn of(matrix: &Csr) -> Self {
        let row = |row| matrix.row(row).map(|(column, value)| (column as u32, value as f32)).collect();
        Self((0..matrix.n_rows()).map(row).collect())
    }

    /// The transpose of some rows, which are numbered from zero again.
    pub fn transposed(&self, rows: Range<usize>, n_columns: usize) -> Self {
        let mut columns = vec![Vec::new(); n_columns];
        for (row, entries) in self.0[rows].iter().enumerate() {
            entries.iter().for_each(|&(column, value)| columns[column as usize].push((row as u32, value)));
        }
        Self(columns)
    }

    /// `self * dense`, where both have rows of `width` entries.
    pub fn product(&self, dense: &[f32], width: usize) -> Vec<f32> {
        let (mut out, height) = (vec![0.0; self.0.len() * width], (self.0.len() / 64).clamp(1, 256));
        out.par_chunks_mut(height * width).zip(self.0.par_chunks(height)).for_each(|(out, rows)| {
            vectorised(
                #[inline(always)]
                || {
                    for (out, terms) in out.chunks_exact_mut(width).zip(rows) {
                        combine(out, terms, dense, width);
                    }
                },
            )
        });
        out
    }
}

#[inline(always)]
pub fn add_multiple<const N: usize>(sums: &mut [f32; N], factor: f32, values: &[f32; N]) {
    for lane in 0..N {
        sums[lane] = factor.mul_add(values[lane], sums[lane]);
    }
}

/// Add to `out` a multiple of each row of `dense` that `terms` names. The rows start `stride` apart.
#[inline(always)]
pub fn combine(out: &mut [f32], terms: &[(u32, f32)], dense: &[f32], stride: usize) {
    let done = combine_by::<STRIP>(out, 0, terms, dense, stride);
    let done = combine_by::<LANES>(out, done, terms, dense, stride);
    combine_by::<1>(out, done, terms, dense, stride);
}

#[inline(always)]
fn combine_by<const N: usize>(
    out: &mut [f32],
    mut first: usize,
    terms: &[(u32, f32)],
    dense: &[f32],
    stride: usize,
) -> usize {
    for piece in out[first..].as_chunks_mut::<N>().0 {
        let mut sums = *piece;
        for &(row, factor) in terms {
            let values: &[f32; N] = dense[row as usize * stride + first..].first_chunk().expect("in range");
            add_multiple(&mut sums, factor, values);
        }
        *piece = sums;
        first += N;
    }
    first
}

/// Fill `to` with the first rows of the transpose of `from`, which has `width` columns.
#[inline(always)]
pub fn transpose(from: &[f32], width: usize, to: &mut [f32]) {
    let height = from.len() / width;
    for (band, rows) in from.chunks(LANES * width).enumerate() {
        for (column, to) in to.chunks_exact_mut(height).enumerate() {
            for (to, row) in to[band * LANES..].iter_mut().zip(rows.chunks_exact(width)) {
                *to = row[column];
            }
        }
    }
}
