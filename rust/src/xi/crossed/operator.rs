//! What the controls other than the leading effect add to blocks(M_F S M_F), at a few operations per entry of S.
//!
//! With M = M_F - R Σ R' and Y = (R Σ R' / 2 - M_F) S R Σ, blocks(M S M) is blocks(M_F S M_F + R Y' + Y R').
//! A *factor* such as Y is held cluster by cluster, each transposed.

use std::ops::Range;

use ndarray::{ArrayView2, s};
use rayon::prelude::*;

use super::rows::{LANES, Rows, STRIP, combine, transpose};
use super::substitution::Substitution;
use super::triangles::{cut, inner, postmultiply, premultiply, start, symmetric_product};
use crate::linalg::blocks::Partition;
use crate::linalg::matrices::Csr;
use crate::linalg::simd::vectorised;
use crate::watch;

/// Rows of small clusters that one task takes.
const BATCH: usize = 16 * STRIP;

/// The residual maker M = I - F F' - R Σ R', where row i of F is that of `leading`, in the level `levels[i]`.
///
/// Within each cluster the levels ascend, and the rows of F are orthogonal.
pub struct Maker<'a> {
    pub sizes: &'a [i64],
    pub levels: &'a [i64],
    pub leading: &'a [f64],
    /// R, the other controls with the leading effect partialled out.
    pub others: Csr<'a>,
    /// The Cholesky factor of R'R, whose inverse is Σ.
    pub root: Csr<'a>,
}

impl Maker<'_> {
    /// The columns of F that each level has: its constant and its slopes.
    pub fn per_level(&self) -> usize {
        self.leading.len() / self.levels.len()
    }
}

/// The right-hand side D: the blocks of a matrix times its transpose, or the stored blocks.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    Root(ArrayView2<'a, f64>),
    Blocks(&'a Partition, &'a [f64]),
}

pub struct Operator {
    pub clusters: Vec<Range<usize>>,
    others: Rows,
    /// R' for the clusters that have more entries of it than it has columns.
    others_by_cluster: Vec<Option<Rows>>,
    inverse: Substitution,
    /// R and F side by side.
    both: Rows,
    both_transposed: Rows,
    /// The columns of R, padded.
    width: usize,
}

impl Operator {
    pub fn new(maker: &Maker) -> Self {
        let mut end = 0;
        let clusters: Vec<_> = (maker.sizes.iter().map(|&size| size as usize))
            .map(|size| {
                end += size;
                end - size..end
            })
            .collect();
        let width = maker.others.n_columns.max(1).next_multiple_of(LANES);
        let others = Rows::of(&maker.others);
        let per_level = maker.per_level();
        let n_columns = width + per_level * maker.levels.iter().max().map_or(0, |&last| last as usize + 1);
        let mut both = Rows::of(&maker.others);
        for ((row, &level), values) in
            both.0.iter_mut().zip(maker.levels).zip(maker.leading.chunks(per_level))
        {
            row.extend(((width + per_level * level as usize) as u32..).zip(values.iter().map(|&q| q as f32)));
        }
        let by_column = |rows: &Range<usize>| {
            let n_entries: usize = others.0[rows.clone()].iter().map(Vec::len).sum();
            (n_entries > width).then(|| others.transposed(rows.clone(), width))
        };
        Self {
            others_by_cluster: clusters.iter().map(by_column).collect(),
            both_transposed: both.transposed(0..end, n_columns),
            both,
            clusters,
            others,
            inverse: Substitution::new(Rows::of(&maker.root), width),
            width,
        }
    }

    pub fn factor_length(&self) -> usize {
        self.others.0.len() * self.width
    }

    fn blocks<'t>(&self, triangles: &'t mut [f32]) -> Vec<&'t mut [f32]> {
        cut(triangles, self.clusters.iter().map(|rows| start(rows.len())))
    }

    fn pieces<'t>(&self, factor: &'t mut [f32]) -> Vec<&'t mut [f32]> {
        cut(factor, self.clusters.iter().map(|rows| rows.len() * self.width))
    }

    /// Write D + blocks(R Y' + Y R') to `triangles`. Either D or the factor Y may be missing.
    pub fn expand(&self, wanted: Option<Wanted>, factor: Option<&[f32]>, triangles: &mut [f32]) {
        let work = (self.blocks(triangles), &self.clusters).into_par_iter().enumerate();
        work.filter(|_| !watch::stopped()).for_each(|(cluster, (block, rows))| {
            let y = factor.map_or(&[][..], |factor| &factor[rows.start * self.width..rows.end * self.width]);
            let others = &self.others.0[rows.clone()];
            let Some(Wanted::Root(root)) = wanted else {
                match factor {
                    Some(_) => symmetric_product(others, y, block),
                    None => block.fill(0.0),
                }
                if let Some(Wanted::Blocks(units, blocks)) = wanted {
                    let square = blocks[units.entries(cluster..cluster + 1)].chunks(rows.len().max(1));
                    for (row, line) in square.enumerate() {
                        block[start(row)..start(row + 1)]
                            .iter_mut()
                            .zip(line)
                            .for_each(|(to, &x)| *to += x as f32);
                    }
                }
                return;
            };
            let own = root.slice(s![rows.clone(), ..]);
            let joined = others.iter().zip(own.rows()).map(|(others, own)| {
                let halved =
                    (factor.map_or(0, |_| self.width as u32)..).zip(own.iter().map(|&x| x as f32 / 2.0));
                others.iter().copied().filter(|_| factor.is_some()).chain(halved).collect()
            });
            let dense: Vec<_> = y.iter().copied().chain(own.t().iter().map(|&x| x as f32)).collect();
            symmetric_product(&joined.collect::<Vec<_>>(), &dense, block);
        });
    }

    /// Add the Y of S to `factor`, and return half the inner product of S with R Y' + Y R'.
    ///
    /// `sums` is work space of a factor's length.
    pub fn add_factor(&self, s: &mut [f32], factor: &mut [f32], sums: &mut [f32]) -> f64 {
        let work =
            (self.blocks(s), self.pieces(sums), &self.clusters, &self.others_by_cluster).into_par_iter();
        work.filter(|_| !watch::stopped()).for_each_init(Vec::new, |buffer, (s, sums, rows, by_column)| {
            let Some(by_column) = by_column else {
                return postmultiply(s, &self.others.0[rows.clone()], sums);
            };
            buffer.resize(sums.len(), 0.0);
            premultiply(by_column, s, rows.len(), buffer);
            transpose(buffer, rows.len(), sums);
        });
        let coefficients = self.coefficients(sums);
        // Small clusters share their strips.
        let batches: Vec<_> = self.clusters.chunk_by(|a, b| a.start / BATCH == b.start / BATCH).collect();
        let lengths = batches.iter().map(|batch| (batch[batch.len() - 1].end - batch[0].start) * self.width);
        let work = (cut(factor, lengths), &batches).into_par_iter().filter(|_| !watch::stopped());
        let shares = work.map(|(factor, batch)| {
            vectorised(
                #[inline(always)]
                || self.add_batch(batch, &coefficients, sums, factor),
            )
        });
        shares.collect::<Vec<f64>>().iter().sum()
    }

    /// The coefficients of (F F' + R Σ R' / 2) `sums` on [R, F].
    fn coefficients(&self, sums: &[f32]) -> Vec<f32> {
        let (mut all, width) = (self.both_transposed.product(sums, self.width), self.width);
        let mut strip = vec![[0.0; STRIP]; width];
        for columns in (0..width).step_by(STRIP).map(|first| first..width.min(first + STRIP)) {
            for (line, row) in strip.iter_mut().zip(all.chunks_exact(width)) {
                *line = std::array::from_fn(|k| row[columns.clone()].get(k).map_or(0.0, |sum| sum / 2.0));
            }
            self.inverse.solve(&mut strip);
            for (line, row) in strip.iter().zip(all.chunks_exact_mut(width)) {
                row[columns.clone()].copy_from_slice(&line[..columns.len()]);
            }
        }
        all
    }

    /// A strip of rows at a time. `sums` is S R, and [R, F] times `coefficients` the rest of Y before Σ.
    #[inline(always)]
    fn add_batch(
        &self,
        clusters: &[Range<usize>],
        coefficients: &[f32],
        sums: &[f32],
        out: &mut [f32],
    ) -> f64 {
        let (width, start, end) = (self.width, clusters[0].start, clusters[clusters.len() - 1].end);
        let ([mut rows, mut strip], mut total) = ([0; 2].map(|_| vec![0.0; STRIP * width]), 0.0);
        for span in (start..end).step_by(STRIP).map(|first| first..end.min(first + STRIP)) {
            let sums = &sums[span.start * width..span.end * width];
            rows.iter_mut().zip(sums).for_each(|(to, sum)| *to = -sum);
            rows[sums.len()..].fill(0.0);
            for (row, terms) in rows.chunks_exact_mut(width).zip(&self.both.0[span.clone()]) {
                combine(row, terms, coefficients, width);
            }
            transpose(&rows, width, &mut strip);
            self.inverse.solve(strip.as_chunks_mut().0);
            for cluster in
                clusters.iter().filter(|cluster| cluster.start < span.end && span.start < cluster.end)
            {
                let first = cluster.start.max(span.start);
                let own = out[(cluster.start - start) * width..].chunks_exact_mut(cluster.len());
                for (out, line) in own.zip(strip.chunks_exact(STRIP)) {
                    let entries = out[first - cluster.start..].iter_mut().zip(&line[first - span.start..]);
                    entries.for_each(|(out, entry)| *out += entry);
                }
            }
            transpose(&strip, STRIP, &mut rows);
            for (row, sums) in rows.chunks_exact(width).zip(sums.chunks_exact(width)) {
                total += inner(row, sums);
            }
        }
        total
    }
}
