//! The draws of many clusters that cross a large fixed effect. See "Crossing clusters" in docs/algebra.md.
//!
//! With z = P_W v, a draw is v'Pv + 2 z'Dv - z'Dz - v'(D + A)v. A *chain* leads from the clusters' multipliers to
//! the terms whose squares make v'Pv, and to the coefficients of z. Each of its rows is a sparse sum of multipliers
//! and of earlier rows. The terms in D are then taken one cluster at a time.
//!
//! Here the two halves of a `Lane` hold two variables, which make up a *layer*. They share each multiplier, and a
//! cluster's terms fit the first-level cache.

use bytemuck::{Zeroable, cast_mut, cast_slice, cast_slice_mut};
use ndarray::{Array2, ArrayView1, ArrayView2, ArrayViewMut2, Axis, s};
use pulp::{Arch, Simd, WithSimd};
use rayon::prelude::*;

use super::Multipliers;
use super::reals::{Half, Lane, Real, add_multiple, add_product, combination};
use crate::linalg::blocks::Partition;
use crate::linalg::dense::product;
use crate::linalg::lists::Lists;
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
    /// For each variable, the factors of the multipliers in the rows of the chain.
    pub inputs: &'a [Csr<'a>],
    /// The factors of the earlier rows.
    pub links: Csr<'a>,
    /// For each row of the chain, the weight of its square in v'Pv.
    pub weights: &'a [f64],
    /// The matrix that gives z from the rows of the chain.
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
type Rows<F> = Lists<(u32, F)>;

impl<F: Copy + Default> Rows<F> {
    /// A row, which may be long, times `columns`, which are fetched ahead. `add` adds one term to the sum.
    #[inline(always)]
    fn gather<T: Real, S: Simd, C>(
        &self,
        simd: S,
        row: usize,
        columns: &[C],
        add: impl Fn(&mut Lane, F, &C),
    ) -> Lane {
        let (span, mut total) = (self.span(row), Lane::zeroed());
        for first in span.clone().step_by(PART) {
            let mut sum = Lane::zeroed();
            for entry in first..span.end.min(first + PART) {
                if let Some(&(column, _)) = self.items.get(entry + AHEAD) {
                    let ahead = columns.as_ptr().wrapping_add(column as usize).cast::<u8>();
                    (0..size_of::<C>() / 64).for_each(|line| prefetch(ahead.wrapping_add(64 * line)));
                }
                add(&mut sum, self.items[entry].1, &columns[self.items[entry].0 as usize]);
            }
            if span.len() <= PART {
                return sum;
            }
            add_multiple(simd, &mut total, T::of(1.0), &sum);
        }
        total
    }
}

impl<T: Real> Rows<T> {
    fn narrow(&mut self, row: impl IntoIterator<Item = (usize, f64)>) {
        self.push(row.into_iter().map(|(column, factor)| (column as u32, T::of(factor))));
    }

    /// A row times a few `lanes`, which are in the cache.
    #[inline(always)]
    fn near<S: Simd>(&self, simd: S, row: usize, lanes: &[Lane]) -> Lane {
        combination(simd, self.of(row).iter().map(|&(at, factor)| (factor, &lanes[at as usize])))
    }

    #[inline(always)]
    fn times<S: Simd>(&self, simd: S, row: usize, lanes: &[Lane]) -> Lane {
        self.gather::<T, S, _>(
            simd,
            row,
            lanes,
            #[inline(always)]
            |sum, factor, lane| add_multiple(simd, sum, factor, lane),
        )
    }
}

/// `sum += factors * eta`, with one factor for each variable of the layer.
#[inline(always)]
fn add_to_both<T: Real, S: Simd>(simd: S, sum: &mut Lane, factors: [T; 2], eta: &Half) {
    let [first, second] = cast_mut::<_, [Half; 2]>(sum);
    add_multiple(simd, first, factors[0], eta);
    add_multiple(simd, second, factors[1], eta);
}

/// The inputs of a layer's variables as one matrix.
fn merged<T: Real>(layer: &[Csr]) -> Rows<[T; 2]> {
    let mut rows = Rows::default();
    for row in 0..layer[0].n_rows() {
        let first = layer[0].row(row).map(|(unit, x)| (unit as u32, [T::of(x), T::default()]));
        let second = layer[1..].iter().flat_map(|input| input.row(row));
        let mut entries: Vec<_> =
            first.chain(second.map(|(unit, x)| (unit as u32, [T::default(), T::of(x)]))).collect();
        entries.sort_by_key(|entry| entry.0);
        entries.dedup_by(|later, kept| (later.0 == kept.0).then(|| kept.1[1] = later.1[1]).is_some());
        rows.push(entries);
    }
    rows
}

/// One cluster's part of 2 z'Dv - z'Dz, as twice the sum of t (eta target + `middle` t) over some terms t.
///
/// The terms are the cluster's rows of z and their products with the root. `middle` is minus the lower triangle
/// of the matrix between the terms, with half of its diagonal. The squares of v'Pv are held in the same form.
#[derive(Default)]
struct Cluster<T> {
    n_rows: usize,
    terms: Rows<T>,
    middle: Rows<T>,
    /// By layer and then by row of `middle`.
    targets: Vec<[T; 2]>,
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
        let (inputs, mut links) =
            (self.inputs.chunks(2).map(merged).collect::<Vec<_>>(), Rows::<T>::default());
        (0..self.links.n_rows()).for_each(|row| links.narrow(self.links.row(row)));
        let mut clusters: Vec<_> = self.units.all().into_par_iter().map(|unit| self.cluster(unit)).collect();
        let (n_units, run) = (clusters.len(), T::DRAWS / 2);
        let squared: Vec<usize> = (0..self.weights.len()).filter(|&row| self.weights[row] != 0.0).collect();
        clusters.extend(squared.chunks(PART / 8).map(|rows| self.squares(rows)));
        let scratch = || {
            (
                vec![Lane::zeroed(); links.n_lists() * inputs.len()],
                vec![Half::zeroed(); n_units * BLOCK / run],
            )
        };
        let mut grams = Array2::zeros((self.pairs.len(), n_draws));
        let blocks = grams.axis_chunks_iter_mut(Axis(1), BLOCK).into_par_iter().enumerate();
        blocks.for_each_init(scratch, |(sums, etas), (block, mut out)| {
            self.draw::<T>(multipliers.reborrow(), block * BLOCK, etas, out.view_mut());
            let runs = out.axis_chunks_iter_mut(Axis(1), run).zip(etas.chunks(n_units));
            for (mut out, etas) in runs.take_while(|_| !watch::stopped()) {
                let (pairs, inputs, links, clusters) = (self.pairs, &inputs[..], &links, &clusters[..]);
                let totals = Arch::new().dispatch(Run { pairs, inputs, links, clusters, etas, sums });
                for (mut out, totals) in out.rows_mut().into_iter().zip(totals.chunks(run)) {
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
        rows.for_each(|row| terms.narrow(self.fitted.row(row)));
        root.columns().into_iter().for_each(|column| terms.narrow(column.iter().copied().enumerate()));
        let mut targets = Array2::zeros((0, values.ncols()));
        if let Some(block) = self.blocks.map(|blocks| self.units.block(blocks, unit)) {
            let least = CANCELLED * block.diag().fold(0.0, |most, entry| entry.abs().max(most));
            let mut rest = &block - &product(signed.view(), root.t());
            targets = product(rest.view(), values);
            rest.diag_mut().mapv_inplace(|entry| entry / 2.0);
            for (row, line) in rest.rows().into_iter().enumerate() {
                middle
                    .narrow(line.iter().take(row + 1).map(|x| -x).enumerate().filter(|x| x.1.abs() > least));
            }
        }
        targets.append(Axis(0), product(signed.t(), values).view()).expect("of one width");
        (n_rows..).zip(self.signs).for_each(|(term, sign)| middle.narrow([(term, -sign / 2.0)]));
        middle.items.shrink_to_fit();
        let of_layer = |first: usize| {
            let pair =
                move |row: ArrayView1<f64>| [first, first + 1].map(|at| T::of(*row.get(at).unwrap_or(&0.0)));
            targets.rows().into_iter().map(pair)
        };
        Cluster {
            n_rows,
            terms,
            middle,
            targets: (0..values.ncols()).step_by(2).flat_map(of_layer).collect(),
        }
    }

    /// The weighted squares of some rows of the chain.
    fn squares<T: Real>(&self, rows: &[usize]) -> Cluster<T> {
        let targets = vec![[T::default(); 2]; rows.len() * self.inputs.len().div_ceil(2)];
        let mut out = Cluster { n_rows: rows.len(), targets, ..Default::default() };
        for (term, &row) in rows.iter().enumerate() {
            out.terms.narrow([(row, 1.0)]);
            out.middle.narrow([(term, self.weights[row] / 2.0)]);
        }
        out
    }

    /// Fill `etas`, by run and then by cluster, and subtract the clusters' own parts from `out`.
    fn draw<T: Real>(
        &self,
        multipliers: Multipliers,
        first: usize,
        etas: &mut [Half],
        mut out: ArrayViewMut2<f64>,
    ) {
        let (n_units, mut eta) = (self.own.ncols(), vec![0.0; out.ncols()]);
        let (etas, are_signs) =
            (cast_slice_mut::<_, T>(etas), matches!(multipliers, Multipliers::Rademacher(_)));
        for unit in (0..n_units).take_while(|_| !watch::stopped()) {
            multipliers.fill(unit, first, n_units, &mut eta);
            for (run, drawn) in eta.chunks(T::DRAWS / 2).enumerate() {
                let lane = &mut etas[(run * n_units + unit) * T::DRAWS / 2..];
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

/// One run of draws through the chain and then through the clusters.
struct Run<'a, T> {
    pairs: &'a [(usize, usize)],
    inputs: &'a [Rows<[T; 2]>],
    links: &'a Rows<T>,
    clusters: &'a [Cluster<T>],
    etas: &'a [Half],
    /// By layer and then by row of the chain.
    sums: &'a mut [Lane],
}

impl<T: Real> WithSimd for Run<'_, T> {
    /// The Gram entries without v'(D + A)v, by pair and then by draw.
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let (height, n_layers) = (self.links.n_lists(), self.inputs.len());
        for (inputs, sums) in self.inputs.iter().zip(self.sums.chunks_mut(height)) {
            for row in 0..height {
                let mut sum = inputs.gather::<T, S, _>(
                    simd,
                    row,
                    self.etas,
                    #[inline(always)]
                    |sum, factors, eta| add_to_both(simd, sum, factors, eta),
                );
                add_multiple(simd, &mut sum, T::of(1.0), &self.links.times(simd, row, sums));
                sums[row] = sum;
            }
        }
        let (mut totals, mut lanes) = (vec![0.0; self.pairs.len() * T::DRAWS / 2], Vec::new());
        for (unit, cluster) in self.clusters.iter().enumerate().take_while(|_| !watch::stopped()) {
            let (n_terms, n_images) = (cluster.terms.n_lists(), cluster.middle.n_lists());
            let (eta, width) = (&self.etas[unit.min(self.etas.len() - 1)], n_terms + n_images);
            lanes.resize(lanes.len().max(width * n_layers), Lane::zeroed());
            for (layer, sums) in self.sums.chunks(height).enumerate() {
                let (terms, images) = lanes[layer * width..][..width].split_at_mut(n_terms);
                for (row, term) in terms[..cluster.n_rows].iter_mut().enumerate() {
                    *term = cluster.terms.times(simd, row, sums);
                }
                for term in cluster.n_rows..n_terms {
                    terms[term] = cluster.terms.near(simd, term, terms);
                }
                for (row, (image, &targets)) in
                    images.iter_mut().zip(&cluster.targets[layer * n_images..]).enumerate()
                {
                    let mut sum = cluster.middle.near(simd, row, terms);
                    add_to_both(simd, &mut sum, targets, eta);
                    *image = sum;
                }
            }
            for (totals, &(a, b)) in totals.chunks_mut(T::DRAWS / 2).zip(self.pairs) {
                let of = |variable: usize, first: usize| {
                    cast_slice::<_, [Half; 2]>(&lanes[variable / 2 * width + first..][..n_images])
                };
                let mut sum = [Half::zeroed(); 2];
                let (left, right) = (of(a, n_terms - n_images), of(b, n_terms - n_images));
                for (row, (left_image, right_image)) in of(a, n_terms).iter().zip(of(b, n_terms)).enumerate()
                {
                    add_product::<T, S, _>(simd, &mut sum[0], &left[row][a % 2], &right_image[b % 2]);
                    if a != b {
                        add_product::<T, S, _>(simd, &mut sum[1], &right[row][b % 2], &left_image[a % 2]);
                    }
                }
                for half in [0, usize::from(a != b)] {
                    totals
                        .iter_mut()
                        .zip(cast_slice::<_, T>(&sum[half..]))
                        .for_each(|(total, &x)| *total += x.into());
                }
            }
        }
        totals
    }
}
