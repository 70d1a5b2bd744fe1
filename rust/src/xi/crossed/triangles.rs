//! Symmetric matrices held as their lower triangles, row after row, in 32 bits.

use std::ops::Range;

use super::rows::{LANES, Rows, STRIP, Term, combine, transpose_part};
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
    // Each tile visits every column of R, so only a narrow R gains from tiles that stay in the cache.
    let tile = if by_column.0.len() <= STRIP { size.min(4 * STRIP) } else { size };
    // A tile of a band of rows, once as it is and once transposed without its diagonal.
    let (mut band, mut turned) = (vec![0.0; STRIP * tile], vec![0.0; STRIP * tile]);
    let mut terms = Vec::new();
    vectorised(
        #[inline(always)]
        || {
            for first in (0..size).step_by(STRIP) {
                let end = size.min(first + STRIP);
                for (left, right) in (0..end).step_by(tile).map(|left| (left, end.min(left + tile))) {
                    for (row, line) in (first..end).zip(band.chunks_exact_mut(tile)) {
                        let entries = &triangle[start(row)..][left..right.min(row + 1)];
                        line[..entries.len()].copy_from_slice(entries);
                        line[entries.len()..right - left].fill(0.0);
                    }
                    transpose_part(&band, tile, &mut turned, STRIP, [end - first, right - left]);
                    (first..right).for_each(|row| turned[(row - left) * STRIP + row - first] = 0.0);
                    for (out, entries) in out.chunks_exact_mut(size).zip(&by_column.0) {
                        combine(
                            &mut out[first..end],
                            within(entries, left..right, &mut terms),
                            &turned,
                            STRIP,
                        );
                        combine(&mut out[left..right], within(entries, first..end, &mut terms), &band, tile);
                    }
                }
            }
        },
    );
}

/// The entries in some rows, which are numbered from zero again.
#[inline(always)]
fn within<'a>(entries: &'a [Term], rows: Range<usize>, buffer: &'a mut Vec<Term>) -> &'a [Term] {
    let before = |row| entries.partition_point(|entry| (entry.0 as usize) < row);
    if rows.start == 0 {
        return &entries[..before(rows.end)];
    }
    buffer.clear();
    let found = &entries[before(rows.start)..before(rows.end)];
    buffer.extend(found.iter().map(|&(row, value)| (row - rows.start as u32, value)));
    buffer
}

/// `out = S R` entry by entry, which is quicker where R has few.
pub fn postmultiply(triangle: &[f32], sparse: &[Vec<Term>], out: &mut [f32]) {
    out.fill(0.0);
    for (row, out) in out.chunks_exact_mut(out.len() / sparse.len()).enumerate() {
        for (other, terms) in sparse.iter().enumerate() {
            let entry = triangle[start(row.max(other)) + row.min(other)];
            terms.iter().for_each(|&(column, value)| out[column as usize] += entry * value);
        }
    }
}

/// `triangle = R Y + Y' R'`, for a sparse R and a dense Y with a column for each of R's rows.
pub fn symmetric_product(sparse: &[Vec<Term>], dense: &[f32], triangle: &mut [f32]) {
    let size = sparse.len();
    let [mut mirrored, mut turned] = [[[0.0; STRIP]; STRIP]; 2];
    vectorised(
        #[inline(always)]
        || {
            for first in (0..size).step_by(STRIP) {
                let end = size.min(first + STRIP);
                for tile in (0..end).step_by(STRIP) {
                    for (line, terms) in mirrored.iter_mut().zip(&sparse[tile..end]) {
                        line.fill(0.0);
                        combine(&mut line[..end - first], terms, &dense[first..], size);
                    }
                    let shape = [STRIP.min(end - tile), end - first];
                    transpose_part(mirrored.as_flattened(), STRIP, turned.as_flattened_mut(), STRIP, shape);
                    for (row, line) in (first..end).zip(&mut turned) {
                        let line = &mut line[..STRIP.min(row + 1 - tile)];
                        combine(line, &sparse[row], &dense[tile..], size);
                        triangle[start(row) + tile..][..line.len()].copy_from_slice(line);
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

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;
    use crate::testing::matrix;

    /// The larger size has several bands and tiles, and the larger width has none of the latter.
    #[test]
    fn products_match_dense_ones() {
        for (size, width) in [(1, 1), (70, 3), (327, 5), (327, 66)] {
            let (r, y) = (matrix(size, width, 1).mapv(|x| x.max(0.0)), matrix(width, size, 2));
            let entries = |row: usize| (0..).zip(r.row(row).mapv(|x| x as f32)).filter(|term| term.1 > 0.0);
            let sparse = Rows((0..size).map(|row| entries(row).collect()).collect());
            let (mut triangle, mut product) = (vec![0.0; start(size)], vec![0.0; width * size]);
            symmetric_product(&sparse.0, y.mapv(|x| x as f32).as_slice().unwrap(), &mut triangle);
            premultiply(&sparse.transposed(0..size, width), &triangle, size, &mut product);
            let s = r.dot(&y) + r.dot(&y).t();
            let found = Array2::from_shape_fn(s.dim(), |(i, j)| triangle[start(i.max(j)) + i.min(j)]);
            assert!(found.iter().zip(&s).all(|(&a, b)| (f64::from(a) - b).abs() < 1e-4));
            assert!(product.iter().zip(&r.t().dot(&s)).all(|(&a, b)| (f64::from(a) - b).abs() < 1e-2));
        }
    }
}
