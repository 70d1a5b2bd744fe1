//! Finding the rows of a matrix that are exactly equal.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hash, Hasher};

use crate::linalg::matrices::Features;
use crate::watch;

struct Row<'a, 'b> {
    parts: &'a [Features<'b>],
    index: usize,
    hash: u64,
}

impl<'a, 'b> Row<'a, 'b> {
    fn new(parts: &'a [Features<'b>], index: usize) -> Self {
        let mut state = Fold::default();
        for part in parts {
            match part {
                Features::Dense(dense) => dense.row(index).for_each(|value| state.write_u64(value.to_bits())),
                Features::Sparse(csr) => csr.row(index).for_each(|(column, value)| {
                    state.write_u64(value.to_bits() ^ column as u64);
                }),
            }
        }
        Self { parts, index, hash: state.finish() }
    }
}

impl PartialEq for Row<'_, '_> {
    fn eq(&self, other: &Self) -> bool {
        let same = |part: &Features| match part {
            Features::Dense(dense) => dense.row(self.index) == dense.row(other.index),
            Features::Sparse(csr) => csr.row(self.index).eq(csr.row(other.index)),
        };
        self.hash == other.hash && self.parts.iter().all(same)
    }
}

impl Eq for Row<'_, '_> {}

impl Hash for Row<'_, '_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// A multiply-and-fold hash: several times faster than the default on these short keys.
#[derive(Default)]
struct Fold(u64);

impl Hasher for Fold {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        let wide = u128::from(self.0 ^ word ^ 0x243F_6A88_85A3_08D3) * 0x9E37_79B9_7F4A_7C15;
        self.0 = (wide >> 64) as u64 ^ wide as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Number the distinct rows of `parts`, set side by side, in order of first appearance.
/// Returns each row's number and each number's first row.
pub fn distinct_rows(parts: &[Features]) -> (Vec<i64>, Vec<i64>) {
    let mut seen: HashMap<Row, i64, BuildHasherDefault<Fold>> = HashMap::default();
    let mut first_rows = Vec::new();
    let number = |row| {
        *seen.entry(Row::new(parts, row)).or_insert_with(|| {
            first_rows.push(row as i64);
            first_rows.len() as i64 - 1
        })
    };
    let cells = (0..parts[0].dim().0).take_while(|_| !watch::stopped()).map(number).collect();
    (cells, first_rows)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::matrices::Csr;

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
