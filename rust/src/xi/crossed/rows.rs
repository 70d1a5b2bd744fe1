//! Sparse matrices times dense ones, in 32 bits.

use std::ops::Range;

use rayon::prelude::*;

use crate::linalg::matrices::Csr;
use crate::linalg::simd::vectorised;

/// The numbers in one SIMD register, at most, and in a strip of a dense matrix that stays in the cache.
pub const LANES: usize = 16;
pub const STRIP: usize = 64;
const SQUARE: usize = 4;

/// A column and its value.
pub type Term = (u32, f32);

/// A sparse matrix, row by row.
pub struct Rows(pub Vec<Vec<Term>>);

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
pub fn combine(out: &mut [f32], terms: &[Term], dense: &[f32], stride: usize) {
    if terms.is_empty() {
        return;
    }
    let done = combine_by::<STRIP>(out, 0, terms, dense, stride);
    let done = combine_by::<LANES>(out, done, terms, dense, stride);
    combine_by::<1>(out, done, terms, dense, stride);
}

#[inline(always)]
fn combine_by<const N: usize>(
    out: &mut [f32],
    mut first: usize,
    terms: &[Term],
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
    transpose_part(from, width, to, height, [height, to.len() / height]);
}

/// Transpose the top left of `from`, of this shape. The rows of each matrix start a stride apart.
#[inline(always)]
pub fn transpose_part(from: &[f32], from_stride: usize, to: &mut [f32], to_stride: usize, shape: [usize; 2]) {
    let [height, width] = shape;
    for left in (0..width).step_by(SQUARE) {
        for top in (0..height).step_by(SQUARE) {
            let (from, to) = (&from[top * from_stride + left..], &mut to[left * to_stride + top..]);
            #[cfg(target_arch = "x86_64")]
            if top + SQUARE <= height && left + SQUARE <= width {
                transpose_square(from, from_stride, to, to_stride);
                continue;
            }
            for row in 0..SQUARE.min(height - top) {
                for column in 0..SQUARE.min(width - left) {
                    to[column * to_stride + row] = from[row * from_stride + column];
                }
            }
        }
    }
}

/// By shuffles. The compiler would gather, which some processors do very slowly.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn transpose_square(from: &[f32], from_stride: usize, to: &mut [f32], to_stride: usize) {
    use std::arch::x86_64::{_MM_TRANSPOSE4_PS, _mm_loadu_ps, _mm_storeu_ps};
    assert!(3 * from_stride + SQUARE <= from.len() && 3 * to_stride + SQUARE <= to.len());
    // SAFETY: all rows are in range, and every such processor has SSE.
    unsafe {
        let [mut a, mut b, mut c, mut d] =
            [0, 1, 2, 3].map(|row| _mm_loadu_ps(from.as_ptr().add(row * from_stride)));
        _MM_TRANSPOSE4_PS(&mut a, &mut b, &mut c, &mut d);
        for (row, line) in [a, b, c, d].into_iter().enumerate() {
            _mm_storeu_ps(to.as_mut_ptr().add(row * to_stride), line);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transposes_of_awkward_shapes() {
        for (height, width) in [(1, 1), (3, 9), (4, 4), (13, 6), (16, 21)] {
            let from: Vec<_> = (0..height * width).map(|entry| entry as f32).collect();
            let mut to = vec![0.0; from.len()];
            transpose(&from, width, &mut to);
            assert!((0..to.len()).all(|place| to[place] == from[place % height * width + place / height]));
        }
    }
}
