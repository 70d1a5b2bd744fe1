//! The sums over triples of rows in the variance of the leave-out F test (Anatolyev and Solvsten, 2023).
//!
//! `N` is the symmetric residual maker of the controls and instruments. Leaving out the rows `A` gives
//! them the residuals `N_AA^-1 e_A`, and *fails* when the determinant of `N_AA` is almost zero.
//! Outcomes `u` and residuals `e` are linear forms in the hypothesis, two coefficients per row, so that one
//! pass serves every hypothesised value.

use ndarray::ArrayView2;
use pulp::{Arch, Simd, WithSimd};

const PAIR_FAILS_BELOW: f64 = 1e-4;
const TRIPLE_FAILS_BELOW: f64 = 1e-6;
const TWO_PAIRS_HOLD_FROM: f64 = 1e-8;

type Linear = [f64; 2];

/// The entries of `N` among the rows `i`, `j` and `k`.
#[derive(Clone, Copy)]
struct Triple {
    ii: f64,
    jj: f64,
    kk: f64,
    ij: f64,
    ik: f64,
    jk: f64,
}

impl Triple {
    fn of(m: ArrayView2<f64>, i: usize, j: usize, k: usize) -> Self {
        Self { ii: m[[i, i]], jj: m[[j, j]], kk: m[[k, k]], ij: m[[i, j]], ik: m[[i, k]], jk: m[[j, k]] }
    }

    /// Row `i` of the adjugate, and the determinant.
    #[inline(always)]
    fn adjugate(self) -> ([f64; 3], f64) {
        let row = [
            self.jj * self.kk - self.jk * self.jk,
            self.ik * self.jk - self.ij * self.kk,
            self.ij * self.jk - self.ik * self.jj,
        ];
        (row, self.ii * row[0] + self.ij * row[1] + self.ik * row[2])
    }

    #[inline(always)]
    fn fails(self) -> bool {
        self.adjugate().1 < TRIPLE_FAILS_BELOW
    }

    /// Whether row `i` takes part in a failure, which is so unless `j` and `k` fail by themselves.
    fn blames_first(self) -> bool {
        let with_first = (self.ii * self.jj - self.ij * self.ij) * (self.ii * self.kk - self.ik * self.ik);
        self.adjugate().0[0] >= TRIPLE_FAILS_BELOW || with_first < TWO_PAIRS_HOLD_FROM
    }
}

fn pair_determinant(m: ArrayView2<f64>, i: usize, j: usize) -> f64 {
    m[[i, i]] * m[[j, j]] - m[[i, j]] * m[[i, j]]
}

/// For each `j`, whether the product of the error variances of rows `i` and `j` has no unbiased estimate:
/// the pair fails, or some triple fails because of both.
pub fn fragile_partners(m: ArrayView2<f64>, i: usize) -> Vec<bool> {
    let diagonal = m.diag().to_vec();
    let m_i = m.row(i).to_vec();
    let is_fragile = |j: usize| {
        let (ii, jj, ij) = (m_i[i], diagonal[j], m_i[j]);
        let m_j = m.row(j);
        let m_j = m_j.as_slice().expect("M is in row-major order");
        let entries = diagonal.iter().zip(&m_i).zip(m_j);
        let failures = entries.filter(|&((&kk, &ik), &jk)| Triple { ii, jj, kk, ij, ik, jk }.fails()).count();
        let is_due_to_both = |k: usize| {
            let triple = Triple::of(m, i, j, k);
            triple.fails() && triple.blames_first() && Triple::of(m, j, i, k).blames_first()
        };
        // The count always takes in k = i and k = j.
        pair_determinant(m, i, j) < PAIR_FAILS_BELOW
            || (failures > 2 && (0..m.nrows()).any(|k| k != i && k != j && is_due_to_both(k)))
    };
    (0..m.nrows()).map(|j| j != i && is_fragile(j)).collect()
}

/// What the variance is made of. All matrices are `n` by `n`, in row-major order.
pub struct Terms<'a> {
    pub maker: ArrayView2<'a, f64>,
    /// `G`: the weights of the products of two rows' error variances.
    pub pair: ArrayView2<'a, f64>,
    /// `V`: the weights of the other rows' outcomes in the part that is linear in a row's error.
    pub linear: ArrayView2<'a, f64>,
    pub fragile: ArrayView2<'a, bool>,
    /// The two coefficients of `u`, each over all rows.
    pub outcomes: [&'a [f64]; 2],
    /// The two coefficients of `e`, each over all rows.
    pub residuals: [&'a [f64]; 2],
}

/// Row `i` adds `u_i * cubic + u_i^2 * max(stand_in, 0)` to the variance.
#[derive(Debug, Default, PartialEq)]
pub struct RowSums {
    pub cubic: [f64; 4],
    /// The linear part's terms in which `u_i^2` stands in for a failed estimate of the row's variance.
    pub stand_in: [f64; 3],
}

/// The diagonal of `N` and row `i` of each matrix, with `G` as `scaled_pair_weight` gives it.
struct Owner {
    i: usize,
    diagonal: Vec<f64>,
    maker: Vec<f64>,
    pair: Vec<f64>,
    linear: Vec<f64>,
}

impl Terms<'_> {
    /// Sum the terms that hold a leave-out residual of row `i`.
    pub fn row_sums(&self, i: usize) -> RowSums {
        struct Task<'a, 'b>(&'a Terms<'b>, usize);
        impl WithSimd for Task<'_, '_> {
            type Output = RowSums;

            #[inline(always)]
            fn with_simd<S: Simd>(self, _: S) -> RowSums {
                self.0.sum_row(self.1)
            }
        }
        Arch::new().dispatch(Task(self, i))
    }

    #[inline(always)]
    fn sum_row(&self, i: usize) -> RowSums {
        let (m, n) = (self.maker, self.maker.nrows());
        let owner = Owner {
            i,
            diagonal: m.diag().to_vec(),
            maker: m.row(i).to_vec(),
            pair: (0..n).map(|j| self.scaled_pair_weight(i, j)).collect(),
            linear: self.linear.row(i).to_vec(),
        };
        let mut sums = RowSums::default();
        let [mut low, mut middle, mut high] = [vec![0.0; n], vec![0.0; n], vec![0.0; n]];
        for j in (0..n).filter(|&j| j != i) {
            let failures = self.add_sound_triples(&owner, j, &mut low[..j], &mut middle[..j], &mut high[..j]);
            // The count takes in k = i.
            if failures > usize::from(i < j) {
                for k in (0..j).filter(|&k| k != i && Triple::of(m, i, j, k).fails()) {
                    self.add_failed_triple(&mut sums, i, j, k);
                    self.add_failed_triple(&mut sums, i, k, j);
                }
            }
            self.add_pair(&mut sums, i, j);
        }
        for k in 0..n {
            add_product(&mut sums.cubic, &[low[k], middle[k], high[k]], self.outcome(k));
        }
        sums
    }

    /// Add the terms of `(j, k)` and `(k, j)` for all `k < j`, and count the triples that fail.
    ///
    /// The terms lack their factor `u_k` and are gathered by `k`, one slice per coefficient, so the loop vectorises.
    #[inline(always)]
    fn add_sound_triples(
        &self,
        owner: &Owner,
        j: usize,
        low: &mut [f64],
        middle: &mut [f64],
        high: &mut [f64],
    ) -> usize {
        let m_j = self.maker.row(j);
        let m_j = &m_j.as_slice().expect("M is in row-major order")[..j];
        let (ii, jj, ij) = (owner.maker[owner.i], owner.diagonal[j], owner.maker[j]);
        let (g_ij, v_ij) = (owner.pair[j], owner.linear[j]);
        let (u_j, e_i, e_j) = (self.outcome(j), self.residual(owner.i), self.residual(j));
        let (diagonal, m_i) = (&owner.diagonal[..j], &owner.maker[..j]);
        let (g_i, v_i) = (&owner.pair[..j], &owner.linear[..j]);
        let e = [&self.residuals[0][..j], &self.residuals[1][..j]];
        let mut failures = 0;
        for k in 0..j {
            let triple = Triple { ii, jj, kk: diagonal[k], ij, ik: m_i[k], jk: m_j[k] };
            let (row, determinant) = triple.adjugate();
            let weight = (g_ij + g_i[k]) * (ii * triple.jk - ij * triple.ik) + 2.0 * v_ij * v_i[k];
            let weight = if triple.fails() { 0.0 } else { weight / determinant };
            failures += usize::from(triple.fails());
            let first = weight * (row[0] * e_i[0] + row[1] * e_j[0] + row[2] * e[0][k]);
            let second = weight * (row[0] * e_i[1] + row[1] * e_j[1] + row[2] * e[1][k]);
            low[k] += u_j[0] * first;
            middle[k] += u_j[0] * second + u_j[1] * first;
            high[k] += u_j[1] * second;
        }
        failures
    }

    /// The terms with `k = j`. For a fragile pair they are the whole, upward-biased, estimate.
    fn add_pair(&self, sums: &mut RowSums, i: usize, j: usize) {
        let weight = self.pair[[i, j]];
        let weight = if self.fragile[[i, j]] { weight.max(0.0) } else { weight };
        let holds = pair_determinant(self.maker, i, j) >= PAIR_FAILS_BELOW;
        self.add_terms(sums, [i, j, j], weight, holds);
    }

    fn add_failed_triple(&self, sums: &mut RowSums, i: usize, j: usize, k: usize) {
        let triple = Triple::of(self.maker, i, j, k);
        let weight = self.scaled_pair_weight(i, j) * (triple.ii * triple.jk - triple.ij * triple.ik);
        self.add_terms(sums, [i, j, k], weight, !triple.blames_first());
    }

    /// Add `(weight + V_ij V_ik) u_j u_k` times the residual of `i` without `j`, or else its stand-in.
    fn add_terms(&self, sums: &mut RowSums, [i, j, k]: [usize; 3], weight: f64, has_residual: bool) {
        let mut outcomes = [0.0; 3];
        add_product(&mut outcomes, &self.outcome(j), self.outcome(k));
        let linear = self.linear[[i, j]] * self.linear[[i, k]];
        if has_residual {
            let (m, e_i, e_j) = (self.maker, self.residual(i), self.residual(j));
            let scale = (weight + linear) / pair_determinant(m, i, j);
            let residual = [0, 1].map(|c| scale * (m[[j, j]] * e_i[c] - m[[i, j]] * e_j[c]));
            add_product(&mut sums.cubic, &outcomes, residual);
        } else {
            add_product(&mut sums.cubic, &outcomes, self.outcome(i).map(|u| weight * u));
            add_product(&mut sums.stand_in, &self.outcome(j), self.outcome(k).map(|u| linear * u));
        }
    }

    /// `G_ij` over the pair's determinant, or zero for a fragile pair.
    fn scaled_pair_weight(&self, i: usize, j: usize) -> f64 {
        if i == j || self.fragile[[i, j]] {
            0.0
        } else {
            self.pair[[i, j]] / pair_determinant(self.maker, i, j)
        }
    }

    fn outcome(&self, row: usize) -> Linear {
        self.outcomes.map(|column| column[row])
    }

    fn residual(&self, row: usize) -> Linear {
        self.residuals.map(|column| column[row])
    }
}

/// Add to `total` the product of a form and a linear form.
fn add_product(total: &mut [f64], form: &[f64], linear: Linear) {
    for (power, coefficient) in form.iter().enumerate() {
        total[power] += coefficient * linear[0];
        total[power + 1] += coefficient * linear[1];
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ndarray::Array2;

    /// The residual maker of dummies for consecutive groups, and the group of each row.
    fn group_maker(sizes: &[usize]) -> (Array2<f64>, Vec<usize>) {
        let groups: Vec<usize> = sizes.iter().enumerate().flat_map(|(g, &size)| vec![g; size]).collect();
        let entry = |(i, j): (usize, usize)| {
            f64::from(i == j) - f64::from(groups[i] == groups[j]) / sizes[groups[i]] as f64
        };
        (Array2::from_shape_fn((groups.len(), groups.len()), entry), groups)
    }

    #[test]
    fn only_rows_within_groups_of_two_or_three_are_fragile() {
        let sizes = [2, 3, 4, 9];
        let (maker, groups) = group_maker(&sizes);
        for (i, &group) in groups.iter().enumerate() {
            let expected: Vec<bool> =
                (0..groups.len()).map(|j| j != i && groups[j] == group && sizes[group] <= 3).collect();
            assert_eq!(fragile_partners(maker.view(), i), expected);
        }
    }

    #[test]
    fn with_only_a_constant_a_leave_out_residual_is_the_gap_to_the_mean_of_the_rest() {
        for n in [5, 17, 38] {
            let (maker, _) = group_maker(&[n]);
            let u: Vec<f64> = (0..n).map(|i| (i as f64).sin()).collect();
            let total: f64 = u.iter().sum();
            let e: Vec<f64> = u.iter().map(|value| value - total / n as f64).collect();
            let linear = Array2::from_shape_fn((n, n), |(i, j)| i as f64 - j as f64);
            let (pair, fragile, zeros) = (Array2::zeros((n, n)), Array2::default((n, n)), vec![0.0; n]);
            let terms = Terms {
                maker: maker.view(),
                pair: pair.view(),
                linear: linear.view(),
                fragile: fragile.view(),
                outcomes: [&u, &zeros],
                residuals: [&e, &zeros],
            };
            for i in 0..n {
                let mut expected = 0.0;
                for (j, k) in ndarray::indices((n, n)) {
                    let rest: Vec<f64> = (0..n).filter(|l| ![i, j, k].contains(l)).map(|l| u[l]).collect();
                    let gap = u[i] - rest.iter().sum::<f64>() / rest.len() as f64;
                    expected += linear[[i, j]] * u[j] * linear[[i, k]] * u[k] * gap;
                }
                let sums = terms.row_sums(i);
                assert!((sums.cubic[0] - expected).abs() < 1e-9 * (1.0 + expected.abs()));
                assert_eq!(sums, terms.sum_row(i), "the SIMD path gives the scalar bits");
            }
        }
    }
}
