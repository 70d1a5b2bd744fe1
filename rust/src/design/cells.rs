//! Finding the rows of a matrix that are equal, or multiples of each other, and storing each such *cell* once.

use std::borrow::Cow;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::linalg::lists::Lists;
use crate::linalg::matrices::{Csr, Features, OwnedCsr};
use crate::watch;

/// Ratios that differ only in so many bits are equal up to rounding.
const ROUNDING_BITS: u32 = 6;

/// Row i is `scale[i]` times the stored row `cells[i]`. The squared scales sum to one in each cell.
pub struct Merged<'a> {
    pub cells: Cow<'a, [i64]>,
    pub scale: Cow<'a, [f64]>,
    pub n_cells: usize,
}

impl Merged<'_> {
    /// The rows of each cell.
    pub fn members(&self) -> Lists {
        Lists::grouped(self.n_cells, || (0..).zip(&*self.cells).map(|(row, &cell)| (cell as usize, row)))
    }
}

/// From the diagonal of a matrix over cells to that of the matrix over rows that it stands for.
pub fn spread(merged: Option<&Merged>, by_cell: Vec<f64>) -> Vec<f64> {
    let Some(Merged { cells, scale, .. }) = merged else { return by_cell };
    cells.iter().zip(scale.iter()).map(|(&cell, scale)| by_cell[cell as usize] * scale * scale).collect()
}

/// The adjoint of `spread`: a diagonal matrix over rows, summed into the cells.
pub fn gather<'b>(merged: Option<&Merged>, by_row: &'b [f64]) -> Cow<'b, [f64]> {
    let Some(Merged { cells, scale, n_cells }) = merged else { return by_row.into() };
    let mut by_cell = vec![0.0; *n_cells];
    for ((&cell, scale), entry) in cells.iter().zip(scale.iter()).zip(by_row) {
        by_cell[cell as usize] += entry * scale * scale;
    }
    by_cell.into()
}

/// A matrix whose square is the `gather` of the square of `by_row`.
pub fn gather_root<'b>(merged: Option<&Merged>, by_row: &'b [f64]) -> Cow<'b, [f64]> {
    let squares = || by_row.iter().map(|entry| entry * entry).collect::<Vec<_>>();
    merged.map_or(by_row.into(), |_| gather(merged, &squares()).iter().map(|sum| sum.sqrt()).collect())
}

/// The rows that are multiples of each other and have the same one of `labels`, with the matrix of their cells.
///
/// Rows of zeros have a scale like those of ones. It gives up if there are more than `most` cells.
pub fn proportional_rows(
    matrix: Csr,
    labels: Option<&[i64]>,
    most: usize,
) -> Option<(Merged<'static>, OwnedCsr)> {
    let lead = |row| matrix.row(row).map(|entry| entry.1).find(|&value| value != 0.0).unwrap_or(1.0);
    let key = |row, words: &mut Vec<u64>| {
        let own = lead(row);
        words.push(labels.map_or(0, |labels| labels[row] as u64));
        matrix.row(row).for_each(|(column, value)| words.extend([column as u64, rounded(value / own)]));
    };
    let (cells, firsts) = numbered(matrix.n_rows(), key, most)?;
    let (mut scale, mut squares) = ((0..cells.len()).map(lead).collect::<Vec<_>>(), vec![0.0; firsts.len()]);
    cells.iter().zip(&scale).for_each(|(&cell, own)| squares[cell as usize] += own * own);
    let lengths: Vec<_> = squares.into_iter().map(f64::sqrt).collect();
    scale.iter_mut().zip(&cells).for_each(|(scale, &cell)| *scale /= lengths[cell as usize]);
    let stored = |&row: &i64| {
        let own = scale[row as usize];
        matrix.row(row as usize).map(move |(column, value)| (column, value / own))
    };
    let stored = OwnedCsr::of(matrix.n_columns, firsts.iter().map(stored));
    Some((Merged { cells: cells.into(), scale: scale.into(), n_cells: firsts.len() }, stored))
}

/// The bits of a ratio, without those that rounding decides.
pub fn rounded(ratio: f64) -> u64 {
    (ratio.to_bits() + (1 << (ROUNDING_BITS - 1))) >> ROUNDING_BITS << ROUNDING_BITS
}

/// Number the distinct rows of `parts`, set side by side. The result is that of `numbered`.
pub fn distinct_rows(parts: &[Features]) -> (Vec<i64>, Vec<i64>) {
    let key = |row, words: &mut Vec<u64>| {
        for part in parts {
            match part {
                Features::Dense(dense) => dense.row(row).for_each(|value| words.push(value.to_bits())),
                Features::Sparse(csr) => {
                    words.push(csr.span(row).len() as u64);
                    csr.row(row).for_each(|(column, value)| words.extend([column as u64, value.to_bits()]));
                }
            }
        }
    };
    numbered(parts[0].dim().0, key, usize::MAX).unwrap_or_default()
}

/// Number the rows by the words that `key` writes for each, in order of first appearance.
///
/// It returns each row's number and each number's first row, unless there are more than `most` numbers.
fn numbered(n_rows: usize, key: impl Fn(usize, &mut Vec<u64>), most: usize) -> Option<(Vec<i64>, Vec<i64>)> {
    let (mut seen, hasher) = (HashTable::<(u64, i64)>::new(), DefaultHashBuilder::default());
    let (mut numbers, mut firsts) = (Vec::with_capacity(n_rows), Vec::<i64>::new());
    let (mut own, mut other) = (Vec::new(), Vec::new());
    for row in 0..n_rows {
        own.clear();
        key(row, &mut own);
        let hash = hasher.hash_one(&own);
        let is_same = |&(its_hash, number): &(u64, i64)| {
            other.clear();
            key(firsts[number as usize] as usize, &mut other);
            its_hash == hash && other == own
        };
        let entry = seen.entry(hash, is_same, |entry| entry.0).or_insert_with(|| {
            firsts.push(row as i64);
            (hash, firsts.len() as i64 - 1)
        });
        numbers.push(entry.get().1);
        if firsts.len() > most || watch::stopped() {
            return None;
        }
    }
    Some((numbers, firsts))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_differ_by_value_column_or_part() {
        let left = Csr {
            starts: &[0, 1, 2, 3, 4, 4],
            columns: &[0, 0, 1, 0],
            values: &[1.0, 2.0, 1.0, 1.0],
            n_columns: 2,
        };
        let right = Csr { starts: &[0, 0, 0, 0, 0, 1], columns: &[0], values: &[1.0], n_columns: 1 };
        assert_eq!(
            distinct_rows(&[left, right].map(Features::Sparse)),
            (vec![0, 1, 2, 0, 3], vec![0, 1, 2, 4])
        );
    }
}
