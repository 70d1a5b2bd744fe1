//! Signed sums without multiplication.
//!
//! A table holds the 256 signed sums of 8 rows. One byte of signs picks an entry, so one addition
//! does the work of eight multiply-adds. Every SIMD path adds in the same order and gives the same bits.

use std::array::from_fn;

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::{Arch, Simd, WithSimd};

use crate::linalg::dense::add_multiple;
use crate::linalg::simd::{prefetch, vectorised_on};
use crate::signs::bits::Signs;
use crate::signs::lanes::{Four, Lane};

/// Bytes of signs that are fetched before their turn.
const AHEAD: usize = 8192;

/// Work space for T tables.
pub struct Tables<L, const T: usize> {
    arch: Arch,
    entries: Vec<[L; 256]>,
}

impl<L: Lane, const T: usize> Tables<L, T> {
    pub fn new(arch: Arch) -> Self {
        Self { arch: L::path(arch), entries: vec![[L::default(); 256]; T] }
    }

    /// `sums[b] += sum_i sign(i, b) rows[i]`, for the draws of `signs` from `first_draw` on.
    /// That and the length of `sums` are multiples of 32.
    pub fn add_signed_sums(&mut self, signs: &Signs, first_draw: usize, rows: &[L], sums: &mut [L]) {
        assert!(rows.len() <= 8 * T && first_draw.is_multiple_of(32) && sums.len().is_multiple_of(32));
        let tables: &mut [_; T] = self.entries.as_mut_slice().try_into().expect("T tables");
        self.arch.dispatch(SignedSums { tables, signs, first_run: first_draw / 32, rows, sums });
    }
}

struct SignedSums<'a, L, const T: usize> {
    tables: &'a mut [[L; 256]; T],
    signs: &'a Signs,
    first_run: usize,
    rows: &'a [L],
    sums: &'a mut [L],
}

impl<L: Lane, const T: usize> WithSimd for SignedSums<'_, L, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for (table, rows) in self.tables.iter_mut().zip(self.rows.chunks(8)) {
            tabulate(simd, rows, table);
        }
        // With the count known to the compiler, the full case unrolls.
        match self.rows.len().div_ceil(8) {
            used if used == T => look_up(simd, self.tables, T, self.signs, self.first_run, self.sums),
            used => look_up(simd, self.tables, used.min(T), self.signs, self.first_run, self.sums),
        }
    }
}

/// Each entry is the sum of two from tables of 16, one for either half of the byte.
#[inline(always)]
fn tabulate<L: Lane>(simd: impl Simd, rows: &[L], table: &mut [L; 256]) {
    let mut halves = [[L::default(); 16]; 2];
    for (half, sums) in halves.iter_mut().enumerate() {
        for bit in 0..4 {
            let row = rows.get(4 * half + bit).copied().unwrap_or_default();
            let negated = row.negated();
            for known in 0..1 << bit {
                sums[known + (1 << bit)] = sums[known].plus(simd, row);
                sums[known] = sums[known].plus(simd, negated);
            }
        }
    }
    for (entries, high) in table.chunks_exact_mut(16).zip(halves[1]) {
        for (entry, low) in entries.iter_mut().zip(&halves[0]) {
            *entry = high.plus(simd, *low);
        }
    }
}

#[inline(always)]
fn look_up<L: Lane, const T: usize>(
    simd: impl Simd,
    tables: &[[L; 256]; T],
    used: usize,
    signs: &Signs,
    first_run: usize,
    sums: &mut [L],
) {
    for (index, sums) in sums.as_chunks_mut::<32>().0.iter_mut().enumerate() {
        let run = signs.run(first_run + index);
        for (b, sums) in sums.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            prefetch(run.as_ptr().wrapping_add(AHEAD + 128 * b));
            prefetch(run.as_ptr().wrapping_add(AHEAD + 128 * b + 64));
            for (k, sum) in sums.iter_mut().enumerate() {
                let mut total = *sum;
                for t in 0..used {
                    total = total.plus(simd, tables[t][usize::from(run[64 * k + 4 * t + b])]);
                }
                *sum = total;
            }
        }
    }
}

/// `sums += factor * values`.
pub fn add_scaled(arch: Arch, sums: &mut [Four], factor: f64, values: &[Four]) {
    let (sums, values): (&mut [f64], &[f64]) = (cast_slice_mut(sums), cast_slice(values));
    vectorised_on(
        Four::path(arch),
        #[inline(always)]
        || add_multiple(sums, factor, values),
    );
}

/// `out[i] = sum_k weights[k] a[i][k] b[i][k]`, added in one order on every path.
pub fn weighted_dots(arch: Arch, weights: &[f64; 8], a: &[[f64; 8]], b: &[[f64; 8]], out: &mut [f64]) {
    // Whole runs at a time, since the compiler would otherwise gather across draws, which is slow.
    let (repeated, mut terms): ([f64; 512], _) = (from_fn(|k| weights[k % 8]), [0.0; 512]);
    for ((out, a), b) in out.chunks_mut(64).zip(a.chunks(64)).zip(b.chunks(64)) {
        let factors = repeated.iter().zip(a.as_flattened()).zip(b.as_flattened());
        vectorised_on(
            arch,
            #[inline(always)]
            || terms.iter_mut().zip(factors).for_each(|(term, ((weight, a), b))| *term = weight * a * b),
        );
        for (out, t) in out.iter_mut().zip(terms.as_chunks::<8>().0) {
            *out = ((t[0] + t[4]) + (t[2] + t[6])) + ((t[1] + t[5]) + (t[3] + t[7]));
        }
    }
}

/// The SIMD paths that this CPU can run, best first.
pub fn simd_paths() -> Vec<(&'static str, Arch)> {
    let mut paths = Vec::new();
    #[cfg(target_arch = "x86_64")]
    {
        paths.extend(pulp::x86::V4::try_new().map(|simd| ("avx512", Arch::V4(simd))));
        paths.extend(pulp::x86::V3::try_new().map(|simd| ("avx2", Arch::V3(simd))));
    }
    #[cfg(target_arch = "aarch64")]
    paths.extend(pulp::aarch64::Neon::try_new().map(|simd| ("neon", Arch::Neon(simd))));
    paths.push(("portable", Arch::Scalar));
    paths
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::multipliers::Generator;
    use crate::signs::lanes::Eight;
    use crate::testing::matrix;

    const SIZES: [(usize, usize); 4] = [(1, 32), (7, 544), (9, 1024), (24, 1568)];

    /// The kernel's sums, which must be the same on every path, and the signs that it used.
    fn on_every_path<L: Lane + PartialEq>(rows: &[L], n_draws: usize) -> (Vec<L>, Vec<Vec<f64>>) {
        let (generator, mut signs) = (Generator::new(3), Signs::default());
        signs.draw(&generator, (0..rows.len()).map(|i| 5 * i), 64, n_draws);
        let run = |arch| {
            let mut sums = vec![L::default(); n_draws];
            Tables::<L, 3>::new(arch).add_signed_sums(&signs, 0, rows, &mut sums);
            sums
        };
        let portable = run(Arch::Scalar);
        assert!(simd_paths().into_iter().all(|(_, arch)| run(arch) == portable));
        let mut eta = vec![vec![0.0; n_draws]; rows.len()];
        eta.iter_mut().enumerate().for_each(|(i, eta)| generator.signs(5 * i, 64, eta));
        (portable, eta)
    }

    #[test]
    fn floats_match_a_scalar_loop_at_awkward_sizes_and_scales() {
        for ((n_rows, n_draws), scale) in SIZES.into_iter().zip([1.0, 1e-150, 1e150, 1.0]) {
            let values = matrix(n_rows, 4, 4) * scale;
            let rows: Vec<_> = (0..n_rows).map(|i| Four(from_fn(|k| values[[i, k]]))).collect();
            let (sums, eta) = on_every_path(&rows, n_draws);
            for (draw, k) in (0..n_draws).flat_map(|draw| (0..4).map(move |k| (draw, k))) {
                let expected: f64 = (0..n_rows).map(|i| eta[i][draw] * values[[i, k]]).sum();
                assert!((sums[draw].0[k] - expected).abs() <= 1e-13 * scale);
            }
        }
    }

    #[test]
    fn integers_match_a_scalar_loop_exactly() {
        for (n_rows, n_draws) in SIZES {
            let values = matrix(n_rows, 8, 4).mapv(|value| (value * 1e16) as i64);
            let rows: Vec<_> = (0..n_rows).map(|i| Eight(from_fn(|k| values[[i, k]]))).collect();
            let (sums, eta) = on_every_path(&rows, n_draws);
            for (draw, k) in (0..n_draws).flat_map(|draw| (0..8).map(move |k| (draw, k))) {
                assert_eq!(
                    sums[draw].0[k],
                    (0..n_rows).map(|i| eta[i][draw] as i64 * values[[i, k]]).sum::<i64>()
                );
            }
        }
    }
}
