//! Symmetric matrices held as their lower triangles, row after row, in 32 bits.

use super::rows::{LANES, Rows, STRIP, combine};
use crate::linalg::simd::vectorised;

/// Where a row starts.
pub fn start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// Cut `whole` into consecutive pieces of these lengths.
pub fn cut<T>(mut whole: &mut [T], lengths: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    lengths.map(|length| whole.split_off_mut(..length).expect("the lengths fit")).collect()
}

/// A row's share of half the inner product of two symmetric matrices.
#[inline(always)]
pub fn half_inner(a: &[f32], b: &[f32]) -> f64 {
    inner(a, b) - 0.5 * f64::from(a[a.len() - 1] * b[b.len() - 1])
}

#[inline(always)]
pub fn inner(a: &[f32], b: &[f32]) -> f64 {
    let ((whole_a, rest_a), (whole_b, rest_b)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0f32; LANES];
    for (a, b) in whole_a.iter().zip(whole_b) {
        for lane in 0..LANES {
            sums[lane] = a[lane].mul_add(b[lane], sums[lane]);
        }
    }
    let rest: f32 = rest_a.iter().zip(rest_b).map(|(a, b)| a * b).sum();
    f64::from(sums.iter().sum::<f32>() + rest)
}

/// `out = R' S`, for a sparse R with a row for each of S's. `by_column` is R'.
pub fn premultiply(by_column: &Rows, triangle: &[f32], size: usize, out: &mut [f32]) {
    out.fill(0.0);
    // A band of rows, once as it is and once transposed without its diagonal.
    let (mut band, mut turned) = (vec![0.0; STRIP * size], vec![0.0; STRIP * size]);
    let mut terms = Vec::new();
    vectorised(
        #[inline(always)]
        || {
            for first in (0..size).step_by(STRIP) {
                let end = size.min(first + STRIP);
                for (row, line) in (first..end).zip(band.chunks_exact_mut(size)) {
                    line[..=row].copy_from_slice(&triangle[start(row)..start(row + 1)]);
                    line[row + 1..end].fill(0.0);
                }
                for tile in (0..end).step_by(LANES) {
                    for (lane, line) in band.chunks_exact(size).enumerate() {
                        let targets = turned[tile * STRIP..].chunks_exact_mut(STRIP);
                        targets
                            .zip(&line[tile..end.min(tile + LANES)])
                            .for_each(|(to, &from)| to[lane] = from);
                    }
                }
                (first..end).for_each(|row| turned[row * STRIP + row - first] = 0.0);
                for (out, entries) in out.chunks_exact_mut(size).zip(&by_column.0) {
                    let [low, high] =
                        [first, end].map(|row| entries.partition_point(|e| (e.0 as usize) < row));
                    combine(&mut out[first..end], &entries[..high], &turned, STRIP);
                    if low < high {
                        terms.clear();
                        terms.extend(
                            entries[low..high].iter().map(|&(row, value)| (row - first as u32, value)),
                        );
                        combine(&mut out[..end], &terms, &band, size);
                    }
                }
            }
        },
    );
}

/// `out = S R` entry by entry, which is quicker where R has few.
pub fn postmultiply(triangle: &[f32], sparse: &[Vec<(u32, f32)>], out: &mut [f32]) {
    out.fill(0.0);
    for (row, out) in out.chunks_exact_mut(out.len() / sparse.len()).enumerate() {
        for (other, terms) in sparse.iter().enumerate() {
            let entry = triangle[start(row.max(other)) + row.min(other)];
            terms.iter().for_each(|&(column, value)| out[column as usize] += entry * value);
        }
    }
}

/// `triangle = R Y + Y' R'`, for a sparse R and a dense Y with a column for each of R's rows.
pub fn symmetric_product(sparse: &[Vec<(u32, f32)>], dense: &[f32], triangle: &mut [f32]) {
    let size = sparse.len();
    let mut turned = vec![0.0; STRIP * size];
    vectorised(
        #[inline(always)]
        || {
            for first in (0..size).step_by(STRIP) {
                let end = size.min(first + STRIP);
                for (line, terms) in turned.chunks_exact_mut(STRIP).zip(&sparse[..end]) {
                    line.fill(0.0);
                    combine(&mut line[..end - first], terms, &dense[first..], size);
                }
                for tile in (0..end).step_by(STRIP) {
                    for row in first..end {
                        let targets = &mut triangle[start(row)..][tile..(row + 1).min(tile + STRIP)];
                        let lines = turned[tile * STRIP..].chunks_exact(STRIP);
                        targets.iter_mut().zip(lines).for_each(|(to, line)| *to = line[row - first]);
                        combine(targets, &sparse[row], &dense[tile..], size);
                    }
                }
            }
        },
    );
}

/// `out = S vector`, summed in 64 bits.
pub fn apply(triangle: &[f32], vector: &[f64], out: &mut [f64]) {
    vectorised(
        #[inline(always)]
        || {
            for (row, &own) in vector.iter().enumerate() {
                let (entries, diagonal) = triangle[start(row)..start(row + 1)].split_at(row);
                let ((whole, rest), (values, last)) =
                    (entries.as_chunks::<LANES>(), vector[..row].as_chunks());
                let mut sums = [0.0; LANES];
                for (entries, values) in whole.iter().zip::<&[[f64; LANES]]>(values) {
                    for lane in 0..LANES {
                        sums[lane] += f64::from(entries[lane]) * values[lane];
                    }
                }
                out.iter_mut().zip(entries).for_each(|(out, &entry)| *out += f64::from(entry) * own);
                let rest: f64 = rest.iter().zip(last).map(|(&entry, value)| f64::from(entry) * value).sum();
                out[row] = sums.iter().sum::<f64>() + rest + f64::from(diagonal[0]) * own;
            }
        },
    );
}
