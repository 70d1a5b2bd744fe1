//! Solving blocks(M_F S M_F) = B, where M_F takes residuals on the leading fixed effect.
//!
//! M_F links the entries of one pair of levels in different clusters, and no others. Scaled to a diagonal of ones,
//! a pair's system is diag(1 - u^2) + u u', which the formula of Sherman and Morrison solves. The *heavy* entries,
//! at most two of a pair, whose u^2 is near one or above, are eliminated one at a time instead.

use std::ops::Range;

use rayon::prelude::*;

use super::triangles::{cut, half_inner};
use crate::linalg::simd::vectorised;
use crate::watch;

const HEAVY: f32 = 0.87;
/// Smaller pivots are those of a singular system, such as two levels of two rows in the same two clusters.
pub const NULL_PIVOT: f64 = 2e-5;
/// Where M_F's diagonal is below this, the level fits the row exactly.
const NO_RESIDUAL: f64 = 1e-9;

pub struct Pairs {
    clusters: Vec<Range<usize>>,
    levels: Vec<u32>,
    /// The inverse root of M_F's diagonal.
    scale: Vec<f32>,
    /// The effect's entry times `scale`. An entry's u is the product of its two rows' loadings.
    loadings: Vec<f32>,
    /// Each cluster's rows, by descending loading.
    by_loading: Vec<usize>,
}

/// The entries between a row and those of its cluster up to itself, which `columns` ends with.
pub struct Row<'a> {
    cluster: usize,
    pub columns: Range<usize>,
    pub entries: &'a mut [f32],
}

pub fn rows_by_level<'a>(
    clusters: &[Range<usize>],
    levels: &[u32],
    triangles: &'a mut [f32],
) -> Vec<Vec<Row<'a>>> {
    let mut by_level: Vec<Vec<_>> =
        (0..=levels.iter().copied().max().unwrap_or(0)).map(|_| Vec::new()).collect();
    let spans = || {
        let clusters = clusters.iter().enumerate();
        clusters.flat_map(|(cluster, rows)| rows.clone().map(move |row| (cluster, rows.start..row + 1)))
    };
    for ((cluster, columns), entries) in spans().zip(cut(triangles, spans().map(|span| span.1.len()))) {
        by_level[levels[columns.end - 1] as usize].push(Row { cluster, columns, entries });
    }
    by_level
}

/// The inverse root of M_F's diagonal entry.
pub fn unit_scale(leverage: f64) -> f64 {
    if 1.0 - leverage > NO_RESIDUAL { (1.0 - leverage).sqrt().recip() } else { 0.0 }
}

struct Heavy {
    row: usize,
    column: usize,
    u: f64,
    /// The right-hand side, and later the solution.
    value: f64,
    /// From the elimination: the solution is `own - share * (the sum of u times the later ones)`.
    own: f64,
    share: f64,
}

#[derive(Default)]
struct Scratch {
    /// For each earlier level, the sums of u b / (1 - u^2) and of u^2 / (1 - u^2) over the light entries.
    sums: Vec<[f32; 2]>,
    line: Vec<[f32; 2]>,
    solved: Vec<f32>,
    heavy: Vec<Heavy>,
    /// For each earlier level with a heavy entry, what the elimination has reached.
    states: Vec<[f64; 2]>,
}

impl Pairs {
    pub fn new(clusters: &[Range<usize>], levels: &[i64], leading: &[f64]) -> Self {
        assert!(clusters.iter().all(|rows| levels[rows.clone()].is_sorted()));
        let scale = |q: &f64| unit_scale(q * q);
        let loadings: Vec<_> = leading.iter().map(|q| (q * scale(q)) as f32).collect();
        let mut by_loading: Vec<_> = (0..levels.len()).collect();
        for rows in clusters {
            by_loading[rows.clone()].sort_by(|&a, &b| loadings[b].abs().total_cmp(&loadings[a].abs()));
        }
        Self {
            clusters: clusters.to_vec(),
            levels: levels.iter().map(|&level| level as u32).collect(),
            scale: leading.iter().map(|q| scale(q) as f32).collect(),
            loadings,
            by_loading,
        }
    }

    /// Replace B by a solution S, and return half their inner product.
    pub fn solve(&self, triangles: &mut [f32]) -> f64 {
        let by_level = rows_by_level(&self.clusters, &self.levels, triangles);
        let work = by_level.into_par_iter().enumerate().filter(|_| !watch::stopped());
        let shares = work.map_init(Scratch::default, |scratch, (level, mut rows)| {
            scratch.sums.clear();
            scratch.sums.resize(level + 1, [0.0; 2]);
            vectorised(
                #[inline(always)]
                || {
                    for row in &rows {
                        self.add_light(row, scratch);
                    }
                    self.solve_heavy(&rows, scratch);
                    self.write(&mut rows, scratch)
                },
            )
        });
        shares.collect::<Vec<f64>>().iter().sum()
    }

    /// Scattering and gathering have loops of their own, so that the arithmetic is vectorised.
    #[inline(always)]
    fn add_light(&self, row: &Row, Scratch { sums, line, .. }: &mut Scratch) {
        let (columns, own) = (row.columns.clone(), row.columns.end - 1);
        let (loading, scale) = (self.loadings[own], self.scale[own]);
        line.resize(line.len().max(columns.len()), [0.0; 2]);
        let others = self.loadings[columns.clone()].iter().zip(&self.scale[columns.clone()]);
        for ((terms, entry), (other, other_scale)) in line.iter_mut().zip(&*row.entries).zip(others) {
            let u = loading * other;
            let weighted = u * light_factor(u);
            *terms = [weighted * (scale * other_scale * entry), weighted * u];
        }
        for (&level, terms) in self.levels[columns].iter().zip(line) {
            // SAFETY: here and in `write`, `new` checked that no level before a row is above its own.
            let sum = unsafe { sums.get_unchecked_mut(level as usize) };
            *sum = [sum[0] + terms[0], sum[1] + terms[1]];
        }
    }

    /// Solve for the heavy entries, and add their share to the first of the sums.
    fn solve_heavy(&self, rows: &[Row], Scratch { sums, heavy, states, .. }: &mut Scratch) {
        heavy.clear();
        for (index, row) in rows.iter().enumerate() {
            let own = row.columns.end - 1;
            let others = self.by_loading[self.clusters[row.cluster].clone()].iter();
            let found = others.take_while(|&&other| is_heavy(self.loadings[own] * self.loadings[other]));
            heavy.extend(found.filter(|&&other| other <= own).map(|&column| {
                let u = f64::from(self.loadings[own]) * f64::from(self.loadings[column]);
                let value = self.scale[own] * self.scale[column] * row.entries[column - row.columns.start];
                Heavy { row: index, column, u, value: value.into(), own: 0.0, share: 0.0 }
            }));
        }
        states.resize(states.len().max(sums.len()), [0.0; 2]);
        let level = |entry: &Heavy| self.levels[entry.column] as usize;
        for entry in heavy.iter() {
            let [fitted, weight] = sums[level(entry)].map(f64::from);
            states[level(entry)] = [fitted / (1.0 + weight), weight / (1.0 + weight)];
        }
        for entry in heavy.iter_mut() {
            let [fitted, used] = &mut states[level(entry)];
            let (pivot, link) = (1.0 - entry.u * entry.u * *used, entry.u * (1.0 - *used));
            if pivot > NULL_PIVOT {
                (entry.own, entry.share) = ((entry.value - entry.u * *fitted) / pivot, link / pivot);
                (*fitted, *used) = (*fitted + link * entry.own, *used + link * entry.share);
            }
        }
        heavy.iter().for_each(|entry| states[level(entry)][0] = 0.0);
        for entry in heavy.iter_mut().rev() {
            let later = &mut states[level(entry)][0];
            entry.value = entry.own - entry.share * *later;
            *later += entry.u * entry.value;
        }
        for entry in heavy.iter() {
            sums[level(entry)][0] += std::mem::take(&mut states[level(entry)][0]) as f32;
        }
    }

    #[inline(always)]
    fn write(&self, rows: &mut [Row], Scratch { sums, line, solved, heavy, .. }: &mut Scratch) -> f64 {
        let (mut total, mut heavy) = (0.0, heavy.iter().peekable());
        for (index, Row { columns, entries, .. }) in rows.iter_mut().enumerate() {
            for (&level, to) in self.levels[columns.clone()].iter().zip(line.iter_mut()) {
                *to = unsafe { *sums.get_unchecked(level as usize) };
            }
            let (loading, scale) = (self.loadings[columns.end - 1], self.scale[columns.end - 1]);
            let others = self.loadings[columns.clone()].iter().zip(&self.scale[columns.clone()]).zip(&*line);
            solved.resize(entries.len(), 0.0);
            for ((to, entry), ((other, other_scale), sums)) in solved.iter_mut().zip(&**entries).zip(others) {
                let (u, both) = (loading * other, scale * other_scale);
                *to = both * light_factor(u) * (both * entry - u * sums[0] / (1.0 + sums[1]));
            }
            while let Some(entry) = heavy.next_if(|entry| entry.row == index) {
                solved[entry.column - columns.start] = scale * self.scale[entry.column] * entry.value as f32;
            }
            total += half_inner(entries, solved);
            entries.copy_from_slice(solved);
        }
        total
    }
}

#[inline(always)]
fn is_heavy(u: f32) -> bool {
    u * u > HEAVY
}

#[inline(always)]
fn light_factor(u: f32) -> f32 {
    if is_heavy(u) { 0.0 } else { (1.0 - u * u).recip() }
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;
    use crate::testing::matrix;

    /// Levels of one to four rows with uneven weights, so that some pairs are singular and many are heavy.
    #[test]
    fn solutions_reproduce_their_blocks() {
        let (noise, mut rows) = (matrix(60, 4, 1), Vec::new());
        for (cluster, level) in (0..4).flat_map(|cluster| (0..60).map(move |level| (cluster, level))) {
            if (level % 15 + 1) >> cluster & 1 == 1 {
                rows.push((
                    cluster,
                    level,
                    if level < 30 { 1.0 } else { 0.2 + noise[[level, cluster]].abs() },
                ));
            }
        }
        let length = |level| rows.iter().filter(|row| row.1 == level).map(|row| row.2 * row.2).sum::<f64>();
        let leading: Vec<_> = rows.iter().map(|row| row.2 / length(row.1).sqrt()).collect();
        let (n, levels) = (rows.len(), rows.iter().map(|row| row.1 as i64).collect::<Vec<_>>());
        let maker = Array2::from_shape_fn((n, n), |(i, j)| {
            f64::from(i == j) - f64::from(levels[i] == levels[j]) * leading[i] * leading[j]
        });
        let first = |cluster| rows.partition_point(|row| row.0 < cluster);
        let clusters: Vec<_> = (0..4).map(|cluster| first(cluster)..first(cluster + 1)).collect();
        let places: Vec<_> = (0..n).flat_map(|i| (first(rows[i].0)..=i).map(move |j| [i, j])).collect();
        let root = maker.dot(&matrix(n, 3, 2));
        let (wanted, mut solution) = (root.dot(&root.t()), Array2::<f64>::zeros((n, n)));
        let mut triangles: Vec<_> = places.iter().map(|&place| wanted[place] as f32).collect();
        Pairs::new(&clusters, &levels, &leading).solve(&mut triangles);
        for (&[i, j], &entry) in places.iter().zip(&triangles) {
            (solution[[i, j]], solution[[j, i]]) = (entry.into(), entry.into());
        }
        let found = maker.dot(&solution).dot(&maker);
        assert!(places.iter().all(|&place| (found[place] - wanted[place]).abs() < 1e-4));
    }
}
