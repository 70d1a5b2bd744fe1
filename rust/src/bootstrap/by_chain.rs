//! Draws that are a short sum of squares less a long one, of terms that a chain of sparse sums gives.
//!
//! A *chain* is a sparse matrix. Its first columns stand for the units' multipliers, and the later ones for its own
//! rows, each of which uses only earlier ones.

use std::ops::{Add, Mul, Range};

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use super::Multipliers;
use super::reals::Real;
use crate::linalg::matrices::Csr;
use crate::linalg::simd::vectorised;
use crate::signs::bits::BLOCK;
use crate::signs::sweep::Precision;
use crate::watch;

/// A long sum is taken in parts of so many terms, which keeps its rounding small.
const PART: usize = 128;

pub struct Chains<'a> {
    /// One for each variable, all of one shape.
    pub matrices: &'a [Csr<'a>],
    /// The last rows are the terms: so many whose products are added, and then so many whose are subtracted.
    pub n_terms: [usize; 2],
    pub pairs: &'a [(usize, usize)],
    /// For each pair and unit, what is subtracted per squared multiplier.
    pub own: ArrayView2<'a, f64>,
}

impl Chains<'_> {
    /// Each draw's Gram entries, with one column per draw.
    pub fn grams(&self, multipliers: Multipliers, n_draws: usize, precision: Precision) -> Array2<f64> {
        match (multipliers, precision) {
            (Multipliers::Rademacher(_), Precision::Single) => self.grams_in::<f32, 32>(multipliers, n_draws),
            _ => self.grams_in::<f64, 16>(multipliers, n_draws),
        }
    }

    /// `N` draws go through the chains together.
    fn grams_in<T, const N: usize>(&self, multipliers: Multipliers, n_draws: usize) -> Array2<f64>
    where
        T: Real + Add<Output = T> + Mul<Output = T>,
    {
        let narrow = |chain: &Csr| {
            chain.columns.iter().zip(chain.values).map(|(&c, &x)| (c as u32, T::of(x))).collect()
        };
        let entries: Vec<Vec<_>> = self.matrices.iter().map(narrow).collect();
        let (n_units, n_terms) = (self.own.ncols(), self.n_terms[0] + self.n_terms[1]);
        let zeros = |count| vec![[T::zeroed(); N]; count];
        let scratch =
            || [self.matrices[0].n_columns, n_terms * entries.len(), n_units * BLOCK / N].map(zeros);
        let mut grams = Array2::zeros((self.pairs.len(), n_draws));
        let blocks = grams.axis_chunks_iter_mut(Axis(1), BLOCK).into_par_iter().enumerate();
        blocks.for_each_init(scratch, |[sums, terms, etas], (block, mut out)| {
            self.draw(multipliers.reborrow(), block * BLOCK, etas, out.view_mut());
            let runs = out.axis_chunks_iter_mut(Axis(1), N).zip(etas.chunks(n_units));
            for (out, etas) in runs.take_while(|_| !watch::stopped()) {
                watch::advance(out.ncols() as f64 / n_draws as f64);
                sums[..n_units].copy_from_slice(etas);
                vectorised(
                    #[inline(always)]
                    || {
                        for ((chain, entries), terms) in
                            self.matrices.iter().zip(&entries).zip(terms.chunks_mut(n_terms))
                        {
                            for row in 0..chain.n_rows() {
                                sums[n_units + row] = combination(&entries[chain.span(row)], sums);
                            }
                            terms.copy_from_slice(&sums[sums.len() - n_terms..]);
                        }
                        self.add_products(terms, out);
                    },
                );
            }
        });
        grams
    }

    /// Fill `etas`, by run and then by unit, and subtract the units' own parts from `out`.
    fn draw<T: Real, const N: usize>(
        &self,
        multipliers: Multipliers,
        first_draw: usize,
        etas: &mut [[T; N]],
        mut out: ArrayViewMut2<f64>,
    ) {
        let (n_units, mut eta) = (self.own.ncols(), vec![0.0; out.ncols()]);
        let are_signs = matches!(multipliers, Multipliers::Rademacher(_));
        for unit in (0..n_units).take_while(|_| !watch::stopped()) {
            multipliers.fill(unit, first_draw, n_units, &mut eta);
            for (run, drawn) in eta.chunks(N).enumerate() {
                etas[run * n_units + unit].iter_mut().zip(drawn).for_each(|(to, &from)| *to = T::of(from));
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

    #[inline(always)]
    fn add_products<T: Real, const N: usize>(&self, terms: &[[T; N]], mut out: ArrayViewMut2<f64>) {
        let (n_added, n_terms) = (self.n_terms[0], self.n_terms[0] + self.n_terms[1]);
        for (index, &(a, b)) in self.pairs.iter().enumerate() {
            let [a, b] = [a, b].map(|variable| &terms[variable * n_terms..][..n_terms]);
            let (added, subtracted) = (products(a, b, 0..n_added), products(a, b, n_added..n_terms));
            for (lane, out) in out.slice_mut(s![index, ..]).iter_mut().enumerate() {
                *out += added[lane] - subtracted[lane];
            }
        }
    }
}

#[inline(always)]
fn combination<T, const N: usize>(entries: &[(u32, T)], rows: &[[T; N]]) -> [T; N]
where
    T: Real + Add<Output = T> + Mul<Output = T>,
{
    let mut total = [T::zeroed(); N];
    for part in entries.chunks(PART) {
        let mut sums = [T::zeroed(); N];
        for &(column, factor) in part {
            let row = &rows[column as usize];
            for lane in 0..N {
                sums[lane] = sums[lane] + factor * row[lane];
            }
        }
        for lane in 0..N {
            total[lane] = total[lane] + sums[lane];
        }
    }
    total
}

#[inline(always)]
fn products<T: Real, const N: usize>(a: &[[T; N]], b: &[[T; N]], rows: Range<usize>) -> [f64; N] {
    let mut sums = [0.0; N];
    for (a, b) in a[rows.clone()].iter().zip(&b[rows]) {
        for lane in 0..N {
            sums[lane] += a[lane].into() * b[lane].into();
        }
    }
    sums
}
