//! The draws of many clusters that cross a large fixed effect. See "Crossing clusters" in docs/algebra.md.
//!
//! With z = P_W v, a draw is v'Pv + 2 z'Dv - z'Dz - v'(D + A)v. A *chain* leads from the clusters' multipliers to
//! the terms whose squares make v'Pv, and to the coefficients of z. It is a sparse matrix whose first columns stand
//! for the multipliers, and whose later columns stand for its own rows, each of which uses only earlier ones. The
//! terms in D are then taken one cluster at a time.

use bytemuck::{Zeroable, cast_slice_mut};
use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use pulp::{Arch, Simd, WithSimd};
use rayon::prelude::*;

use super::Multipliers;
use super::reals::{Lane, Real, add_multiple, add_product, combination, hand_over};
use crate::linalg::blocks::Partition;
use crate::linalg::dense::product;
use crate::linalg::matrices::Csr;
use crate::linalg::simd::prefetch;
use crate::signs::bits::BLOCK;
use crate::signs::sweep::Precision;
use crate::watch;

/// A long sum is taken in parts of so many terms, which keeps its rounding small.
const PART: usize = 128;
const AHEAD: usize = 8;
/// An entry of D less its part of low rank is the rounding of a zero, if it is below this share of the largest.
const CANCELLED: f64 = 1e-12;

pub struct Chains<'a> {
    /// One chain for each variable, all of one shape.
    pub matrices: &'a [Csr<'a>],
    /// For each row of a chain, the weight of its square in v'Pv.
    pub weights: &'a [f64],
    /// The matrix that gives z from the columns of a chain.
    pub fitted: Csr<'a>,
    pub units: Partition,
    /// The blocks of D. Without them, they are just those of `root` diag(`signs`) `root`'.
    pub blocks: Option<&'a [f64]>,
    /// Any matrix with a row for each of z's. It saves time where the rest of D is sparse.
    pub root: ArrayView2<'a, f64>,
    pub signs: &'a [f64],
    /// Rows by variables.
    pub values: ArrayView2<'a, f64>,
    pub pairs: &'a [(usize, usize)],
    /// For each pair and cluster, the part of v'(D + A)v per squared multiplier.
    pub own: ArrayView2<'a, f64>,
}

/// A sparse matrix in the precision of the draws.
#[derive(Default)]
struct Rows<T> {
    ends: Vec<usize>,
    entries: Vec<(u32, T)>,
}

impl<T: Real> Rows<T> {
    fn push(&mut self, row: impl Iterator<Item = (usize, f64)>) {
        self.entries.extend(row.map(|(column, value)| (column as u32, T::of(value))));
        self.ends.push(self.entries.len());
    }

    /// A row times `lanes`, which has one lane for each column. They are fetched ahead if they are `MANY`.
    #[inline(always)]
    fn times<const MANY: bool, S: Simd>(&self, simd: S, row: usize, lanes: &[Lane]) -> Lane {
        let (start, end) = (row.checked_sub(1).map_or(0, |last| self.ends[last]), self.ends[row]);
        let term = |entry: usize| {
            if let Some(&(column, _)) = self.entries.get(entry + AHEAD).filter(|_| MANY) {
                let lane = lanes.as_ptr().wrapping_add(column as usize).cast::<u8>();
                (0..size_of::<Lane>() / 64).for_each(|line| prefetch(lane.wrapping_add(64 * line)));
            }
            (self.entries[entry].1, &lanes[self.entries[entry].0 as usize])
        };
        let mut total = combination(simd, (start..end.min(start + PART)).map(term));
        for first in (start + PART..end).step_by(PART) {
            add_multiple(
                simd,
                &mut total,
                T::of(1.0),
                &combination(simd, (first..end.min(first + PART)).map(term)),
            );
        }
        total
    }
}

/// One cluster's part of 2 z'Dv - z'Dz, as twice the sum of t (eta target + `middle` t) over some terms t.
///
/// The terms are the cluster's rows of z and their products with the root. `middle` is minus the lower triangle
/// of the matrix between the terms, with half of its diagonal.
struct Cluster<T> {
    n_rows: usize,
    terms: Rows<T>,
    middle: Rows<T>,
    /// Terms by variables.
    targets: Array2<T>,
}

impl Chains<'_> {
    /// Each draw's Gram entries, with one column per draw.
    pub fn grams(&self, multipliers: Multipliers, n_draws: usize, precision: Precision) -> Array2<f64> {
        match (multipliers, precision) {
            (Multipliers::Rademacher(_), Precision::Single) => self.grams_in::<f32>(multipliers, n_draws),
            _ => self.grams_in::<f64>(multipliers, n_draws),
        }
    }

    fn grams_in<T: Real>(&self, multipliers: Multipliers, n_draws: usize) -> Array2<f64> {
        let narrow = |chain: &Csr| {
            let mut rows = Rows::default();
            (0..chain.n_rows()).for_each(|row| rows.push(chain.row(row)));
            rows
        };
        let chains: Vec<Rows<T>> = self.matrices.iter().map(narrow).collect();
        let clusters: Vec<_> = self.units.all().into_par_iter().map(|unit| self.cluster(unit)).collect();
        let zeros = |count| vec![Lane::zeroed(); count];
        let scratch = || [self.fitted.n_columns * chains.len(), clusters.len() * BLOCK / T::DRAWS].map(zeros);
        let mut grams = Array2::zeros((self.pairs.len(), n_draws));
        let blocks = grams.axis_chunks_iter_mut(Axis(1), BLOCK).into_par_iter().enumerate();
        blocks.for_each_init(scratch, |[sums, etas], (block, mut out)| {
            self.draw::<T>(multipliers.reborrow(), block * BLOCK, etas, out.view_mut());
            let runs = out.axis_chunks_iter_mut(Axis(1), T::DRAWS).zip(etas.chunks(clusters.len()));
            for (mut out, etas) in runs.take_while(|_| !watch::stopped()) {
                let totals =
                    Arch::new().dispatch(Run { of: self, chains: &chains, clusters: &clusters, etas, sums });
                for (mut out, totals) in out.rows_mut().into_iter().zip(totals.chunks(T::DRAWS)) {
                    out.iter_mut().zip(totals).for_each(|(out, total)| *out += total);
                }
                watch::advance(out.ncols() as f64 / n_draws as f64);
            }
        });
        grams
    }

    fn cluster<T: Real>(&self, unit: usize) -> Cluster<T> {
        let rows = self.units.rows(unit..unit + 1);
        let (root, values) = (self.root.slice(s![rows.clone(), ..]), self.values.slice(s![rows.clone(), ..]));
        let (signed, n_rows) = (&root * &ndarray::aview1(self.signs), rows.len());
        let (mut terms, mut middle) = (Rows::default(), Rows::default());
        rows.for_each(|row| terms.push(self.fitted.row(row)));
        root.columns().into_iter().for_each(|column| terms.push(column.iter().copied().enumerate()));
        let mut targets = Array2::zeros((0, values.ncols()));
        if let Some(block) = self.blocks.map(|blocks| self.units.block(blocks, unit)) {
            let least = CANCELLED * block.diag().fold(0.0, |most, entry| entry.abs().max(most));
            let mut rest = &block - &product(signed.view(), root.t());
            targets = product(rest.view(), values);
            rest.diag_mut().mapv_inplace(|entry| entry / 2.0);
            for (row, line) in rest.rows().into_iter().enumerate() {
                middle.push(line.iter().take(row + 1).map(|x| -x).enumerate().filter(|x| x.1.abs() > least));
            }
        }
        targets.append(Axis(0), product(signed.t(), values).view()).expect("of one width");
        (n_rows..).zip(self.signs).for_each(|(term, sign)| middle.push([(term, -sign / 2.0)].into_iter()));
        middle.entries.shrink_to_fit();
        Cluster { n_rows, terms, middle, targets: targets.mapv(T::of) }
    }

    /// Fill `etas`, by run and then by cluster, and subtract the clusters' own parts from `out`.
    fn draw<T: Real>(
        &self,
        multipliers: Multipliers,
        first: usize,
        etas: &mut [Lane],
        mut out: ArrayViewMut2<f64>,
    ) {
        let (n_units, mut eta) = (self.own.ncols(), vec![0.0; out.ncols()]);
        let (etas, are_signs) =
            (cast_slice_mut::<_, T>(etas), matches!(multipliers, Multipliers::Rademacher(_)));
        for unit in (0..n_units).take_while(|_| !watch::stopped()) {
            multipliers.fill(unit, first, n_units, &mut eta);
            for (run, drawn) in eta.chunks(T::DRAWS).enumerate() {
                let lane = &mut etas[(run * n_units + unit) * T::DRAWS..];
                lane.iter_mut().zip(drawn).for_each(|(to, &from)| *to = T::of(from));
            }
            for (mut out, own) in out.rows_mut().into_iter().zip(self.own.column(unit)).filter(|_| !are_signs)
            {
                out.iter_mut().zip(&eta).for_each(|(out, eta)| *out -= own * eta * eta);
            }
        }
        if are_signs {
            out.rows_mut().into_iter().zip(self.own.rows()).for_each(|(mut out, own)| out -= own.sum());
        }
    }
}

/// One run of draws through the chains and then through the clusters.
struct Run<'a, 'b, T> {
    of: &'a Chains<'b>,
    chains: &'a [Rows<T>],
    clusters: &'a [Cluster<T>],
    etas: &'a [Lane],
    /// For each variable, one lane for each column of its chain.
    sums: &'a mut [Lane],
}

impl<T: Real> WithSimd for Run<'_, '_, T> {
    /// The Gram entries without v'(D + A)v, by pair and then by draw.
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let (pairs, n_units, width) = (self.of.pairs, self.etas.len(), self.of.fitted.n_columns);
        let (mut totals, mut partial) =
            (vec![0.0; pairs.len() * T::DRAWS], vec![Lane::zeroed(); pairs.len()]);
        for (chain, sums) in self.chains.iter().zip(self.sums.chunks_mut(width)) {
            sums[..n_units].copy_from_slice(self.etas);
            for row in 0..chain.ends.len() {
                sums[n_units + row] = chain.times::<true, S>(simd, row, sums);
            }
        }
        for (column, &weight) in (n_units..).zip(self.of.weights).filter(|(_, weight)| **weight != 0.0) {
            for (sum, &(a, b)) in partial.iter_mut().zip(pairs) {
                let weighted =
                    combination(simd, [(T::of(weight), &self.sums[a * width + column])].into_iter());
                add_product::<T, S>(simd, sum, &weighted, &self.sums[b * width + column]);
            }
            hand_over::<T>(&mut partial, &mut totals);
        }
        let (mut terms, mut images) = (Vec::new(), vec![Lane::zeroed(); self.chains.len()]);
        for (cluster, eta) in self.clusters.iter().zip(self.etas).take_while(|_| !watch::stopped()) {
            let n_terms = cluster.terms.ends.len();
            terms.resize(terms.len().max(n_terms * self.chains.len()), Lane::zeroed());
            for (terms, sums) in terms.chunks_mut(n_terms.max(1)).zip(self.sums.chunks(width)) {
                for (row, term) in terms[..cluster.n_rows].iter_mut().enumerate() {
                    *term = cluster.terms.times::<true, S>(simd, row, sums);
                }
                for term in cluster.n_rows..n_terms {
                    terms[term] = cluster.terms.times::<false, S>(simd, term, terms);
                }
            }
            for (row, term) in (n_terms - cluster.targets.nrows()..n_terms).enumerate() {
                for (variable, image) in images.iter_mut().enumerate() {
                    let mut sum = cluster.middle.times::<false, S>(simd, row, &terms[variable * n_terms..]);
                    add_multiple(simd, &mut sum, cluster.targets[[row, variable]], eta);
                    *image = sum;
                }
                for (sum, &(a, b)) in partial.iter_mut().zip(pairs) {
                    add_product::<T, S>(simd, sum, &terms[a * n_terms + term], &images[b]);
                    add_product::<T, S>(simd, sum, &images[a], &terms[b * n_terms + term]);
                }
            }
            hand_over::<T>(&mut partial, &mut totals);
        }
        totals
    }
}
