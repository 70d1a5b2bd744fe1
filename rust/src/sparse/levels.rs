//! Products with sparse orthonormal columns F, such as the dummies of one fixed effect.
//!
//! They need no factorisation, so units that cross many of the columns cause no fill. A *level* is a run of
//! adjacent columns that share rows: one dummy, or a group's constant and its slopes. Each product is taken one
//! level at a time, from that level's rows of F'SF, so the whole of that matrix is never stored.

use std::ops::Range;

use rayon::prelude::*;

use super::elements::Elements;
use super::walk::Pieces;
use crate::linalg::blocks::Partition;
use crate::linalg::dense::{add_multiple, dot};
use crate::linalg::lists::Lists;
use crate::linalg::matrices::{Csr, OwnedCsr};
use crate::watch;

pub struct Levels {
    matrix: OwnedCsr,
    units: Partition,
    unit_of_row: Vec<u32>,
    /// For each entry of the matrix, the place of its row within its unit.
    places: Vec<u32>,
    /// The first column of each level, and last the number of columns.
    firsts: Vec<usize>,
    /// The rows of each level.
    rows: Lists,
}

impl Levels {
    pub fn new(matrix: Csr, units: Partition) -> Self {
        let n_rows = if matrix.n_columns == 0 { 0 } else { matrix.n_rows() };
        let ends = |row| Some((matrix.row(row).next()?.0, matrix.row(row).last()?.0));
        let mut joins_earlier = vec![false; matrix.n_columns];
        (0..n_rows).filter_map(ends).for_each(|(first, last)| joins_earlier[first + 1..=last].fill(true));
        let firsts: Vec<_> =
            (0..=matrix.n_columns).filter(|&c| joins_earlier.get(c) != Some(&true)).collect();
        let level = |column| firsts.partition_point(|&first| first <= column) - 1;
        let members = || (0..n_rows).filter_map(|row| Some((level(ends(row)?.0), row as u32)));
        let rows = Lists::grouped(firsts.len() - 1, members);
        let (mut unit_of_row, mut places) = (Vec::new(), Vec::new());
        for unit in units.all().take(n_rows) {
            for (place, row) in (0..).zip(units.rows(unit..unit + 1)) {
                unit_of_row.push(unit as u32);
                places.extend(matrix.span(row).map(|_| place));
            }
        }
        let matrix = OwnedCsr::of(matrix.n_columns, (0..n_rows).map(|row| matrix.row(row)));
        Self { matrix, units, unit_of_row, places, firsts, rows }
    }

    /// The units in their own order, each with its list of columns.
    pub fn elements(&self) -> Elements {
        let order = (0..self.units.n_blocks().min(self.unit_of_row.len()) as u32).collect();
        Elements::new(&self.matrix.view(), self.units.clone(), order)
    }

    /// F'SF, as a sparse matrix with an entry for each two columns that meet in a unit.
    pub fn gram(&self, blocks: &[f64]) -> OwnedCsr {
        let sparse = |(column, sums): (usize, &Vec<f64>)| {
            let mut units: Vec<_> = self.column(column).map(|(row, _)| self.unit_of_row[row]).collect();
            units.dedup();
            let mut met: Vec<_> =
                units.iter().flat_map(|&unit| self.entries(unit as usize).map(|x| x.1)).collect();
            met.sort_unstable();
            met.dedup();
            met.into_iter().map(|other| (other, sums[other])).collect::<Vec<_>>()
        };
        let by_level = self.each_level(Some(blocks), |level, gram| {
            (self.firsts[level]..).zip(&*gram).map(sparse).collect::<Vec<_>>()
        });
        OwnedCsr::of(self.matrix.n_columns, by_level.into_iter().flatten())
    }

    /// The diagonal blocks of F F'SF F', or without `blocks` those of F F'.
    pub fn sandwich(&self, blocks: Option<&[f64]>) -> Vec<f64> {
        let mut out = vec![0.0; self.units.n_entries()];
        let pieces = Pieces::new(&mut out);
        self.each_level(blocks, |level, gram| {
            let (first, mut combined) = (self.firsts[level], Vec::new());
            for &row in self.rows.of(level) {
                // SAFETY: a row belongs to one level, and each level is visited once.
                let out = unsafe { pieces.piece(self.row_of_block(row)) };
                let (own, unit) = (|| self.matrix.view().row(row as usize), self.unit(row).start);
                if let (Some((column, own)), 1) = (own().next(), own().count()) {
                    let gram = &gram[column - first];
                    self.entries(unit)
                        .for_each(|(place, other, value)| out[place] += own * gram[other] * value);
                    continue;
                }
                // A row with several entries first combines its rows of F'SF, once for each column that is met.
                combined.resize(self.matrix.n_columns, f64::NAN);
                for (place, other, value) in self.entries(unit) {
                    if combined[other].is_nan() {
                        combined[other] = own().map(|(column, own)| own * gram[column - first][other]).sum();
                    }
                    out[place] += combined[other] * value;
                }
                self.entries(unit).for_each(|(_, other, _)| combined[other] = f64::NAN);
            }
        });
        out
    }

    /// The diagonal of F (F'B^2 F - F'DF F'DF) F', as in `Effects::gap`. The middle is needed only within levels.
    pub fn gap(&self, blocks: &[f64], root: &[f64]) -> Vec<f64> {
        let (matrix, mut out) = (self.matrix.view(), vec![0.0; self.units.n_rows()]);
        let pieces = Pieces::new(&mut out);
        self.each_level(Some(blocks), |level, gram| {
            let (first, width) = (self.firsts[level], gram.len());
            let mut middle = vec![0.0; width * width];
            for (column, line) in (first..).zip(middle.chunks_mut(width)) {
                let mut units = self.by_unit(level);
                self.times_column(root, column, |unit, image| {
                    let rows = units.find(|rows| self.unit(rows[0]).start == unit).expect("both ascend");
                    for row in rows.iter().map(|&row| row as usize) {
                        let entry = dot(image, &root[self.row_of_block(row as u32)]);
                        matrix.row(row).for_each(|(other, value)| line[other - first] += entry * value);
                    }
                });
            }
            // Clearing a column once it is copied keeps one that meets several units from being copied twice.
            let mut met = vec![Vec::new(); width];
            for (_, other, _) in self.units_of(level).flat_map(|unit| self.entries(unit)) {
                if gram.iter().any(|row| row[other] != 0.0) {
                    met.iter_mut()
                        .zip(gram.iter_mut())
                        .for_each(|(met, row)| met.push(std::mem::take(&mut row[other])));
                }
            }
            let mut is_complete = vec![false; width * width];
            for row in self.rows.of(level).iter().map(|&row| row as usize) {
                // SAFETY: as in `sandwich`.
                let out = unsafe { pieces.piece(row..row + 1) };
                for ((a, left), (b, right)) in
                    matrix.row(row).flat_map(|a| matrix.row(row).map(move |b| (a, b)))
                {
                    let place = (a - first) * width + b - first;
                    if !std::mem::replace(&mut is_complete[place], true) {
                        middle[place] -= dot(&met[a - first], &met[b - first]);
                    }
                    out[0] += left * middle[place] * right;
                }
            }
        });
        out
    }

    /// The rows in which a column has entries, with those entries.
    pub fn column(&self, column: usize) -> impl Iterator<Item = (usize, f64)> {
        let rows = self.rows.of(self.firsts.partition_point(|&first| first <= column) - 1).iter();
        rows.filter_map(move |&row| {
            Some((row as usize, self.matrix.view().row(row as usize).find(|x| x.0 == column)?.1))
        })
    }

    /// Call `visit` with each unit that a column meets, and with that unit's part of S times the column.
    pub fn times_column(&self, blocks: &[f64], column: usize, mut visit: impl FnMut(usize, &[f64])) {
        let (mut image, mut entries) = (Vec::new(), self.column(column).peekable());
        while let Some((row, value)) = entries.next() {
            let line = &blocks[self.row_of_block(row as u32)];
            image.resize(line.len(), 0.0);
            add_multiple(&mut image, value, line);
            if entries.peek().is_none_or(|next| self.unit_of_row[next.0] != self.unit_of_row[row]) {
                visit(self.unit_of_row[row] as usize, &image);
                image.clear();
            }
        }
    }

    /// Call `work` on each level with its dense rows of F'SF. Without `blocks`, S is the identity.
    fn each_level<T: Send>(
        &self,
        blocks: Option<&[f64]>,
        work: impl Fn(usize, &mut [Vec<f64>]) -> T + Sync,
    ) -> Vec<T> {
        let n_levels = self.firsts.len() - 1;
        let one = |gram: &mut Vec<Vec<f64>>, level: usize| {
            let columns = self.firsts[level]..self.firsts[level + 1];
            gram.resize_with(gram.len().max(columns.len()), || vec![0.0; self.matrix.n_columns]);
            let gram = &mut gram[..columns.len()];
            for (column, sums) in columns.zip(gram.iter_mut()).filter(|_| !watch::stopped()) {
                match blocks {
                    Some(blocks) => self.times_column(blocks, column, |unit, image| {
                        self.entries(unit)
                            .for_each(|(place, other, value)| sums[other] += image[place] * value);
                    }),
                    None => sums[column] = 1.0,
                }
            }
            let result = work(level, gram);
            let n_met: usize = self.units_of(level).map(|unit| self.entries(unit).size_hint().0).sum();
            for sums in gram {
                match 4 * n_met > sums.len() {
                    true => sums.fill(0.0),
                    false => {
                        self.units_of(level).flat_map(|unit| self.entries(unit)).for_each(|x| sums[x.1] = 0.0)
                    }
                }
            }
            result
        };
        // Each task clears a dense row of its own, so there must be few tasks.
        (0..n_levels).into_par_iter().with_min_len(n_levels / 64).map_init(Vec::new, one).collect()
    }

    /// A level's rows, cut into those of each unit.
    fn by_unit(&self, level: usize) -> impl Iterator<Item = &[u32]> {
        self.rows.of(level).chunk_by(|&a, &b| self.unit_of_row[a as usize] == self.unit_of_row[b as usize])
    }

    fn units_of(&self, level: usize) -> impl Iterator<Item = usize> {
        self.by_unit(level).map(|rows| self.unit(rows[0]).start)
    }

    fn unit(&self, row: u32) -> Range<usize> {
        let unit = self.unit_of_row[row as usize] as usize;
        unit..unit + 1
    }

    /// Where a row of a block-diagonal matrix is stored.
    fn row_of_block(&self, row: u32) -> Range<usize> {
        let (rows, entries) = (self.units.rows(self.unit(row)), self.units.entries(self.unit(row)));
        let start = entries.start + (row as usize - rows.start) * rows.len();
        start..start + rows.len()
    }

    /// The entries of F in a unit: the place of the row within the unit, the column and the value.
    #[inline(always)]
    fn entries(&self, unit: usize) -> impl Iterator<Item = (usize, usize, f64)> {
        let (OwnedCsr { starts, columns, values, .. }, rows) =
            (&self.matrix, self.units.rows(unit..unit + 1));
        let span = starts[rows.start] as usize..starts[rows.end] as usize;
        let all = self.places[span.clone()].iter().zip(&columns[span.clone()]).zip(&values[span]);
        all.map(|((&place, &column), &value)| (place as usize, column as usize, value))
    }
}
