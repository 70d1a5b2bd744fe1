//! Draws with any multipliers, through matrix products.

use std::ops::Range;

use ndarray::{Array2, Axis, s};
use rayon::prelude::*;

use super::groups::{Member, members};
use super::{Bootstrap, Multipliers, Products};
use crate::linalg::lists::Lists;
use crate::linalg::matrices::Features;
use crate::watch;

const MOST_DRAWS: usize = 256;
/// Feature sums that one thread may hold.
const MOST_SUMS: usize = 1 << 24;
const CHUNK_CELLS: usize = 256;

/// A matrix, and whether it multiplies v (0) or Dv (1).
type Factor<'a> = (Features<'a>, usize);

impl Bootstrap<'_, '_> {
    /// With dense features it leaves out the part that `by_front` adds.
    pub(super) fn grams_in_general(
        &self,
        multipliers: Multipliers,
        n_draws: usize,
        share: f64,
    ) -> Array2<f64> {
        let (design, members) = (self.design, members(self.design));
        let partner = if self.is_sparse() { Array2::zeros((0, 0)) } else { self.partner() };
        let [basis, controls] = [design.basis.features, design.controls.features].map(Features::reborrow);
        let absorbed = Features::Sparse(design.absorbed);
        let factors: Vec<Factor> = match self.is_sparse() {
            true => vec![(basis, 0), (controls, 0), (controls, 1), (absorbed, 0), (absorbed, 1)],
            false => vec![(basis, 0), (controls, 0), (Features::Dense(partner.view()), 0)],
        };
        let n_features: usize = factors.iter().map(|(matrix, _)| matrix.dim().1).sum();
        let batch = (MOST_SUMS / (n_features * self.n_variables()).max(1)).clamp(8, MOST_DRAWS);
        let batches = (0..n_draws.div_ceil(batch)).into_par_iter().with_max_len(1).map(|index| {
            let draws = index * batch..n_draws.min((index + 1) * batch);
            let share = share * draws.len() as f64 / n_draws as f64;
            if watch::stopped() {
                self.zero_grams(draws.len())
            } else {
                self.batch(&members, &factors, multipliers, draws, share)
            }
        });
        Self::join(&batches.collect::<Vec<_>>(), n_draws)
    }

    fn batch(
        &self,
        members: &Lists<Member>,
        factors: &[Factor],
        multipliers: Multipliers,
        draws: Range<usize>,
        share: f64,
    ) -> Array2<f64> {
        let (design, n_draws) = (self.design, draws.len());
        let (n_cells, width) = (design.absorbed.n_rows(), self.n_variables() * n_draws);
        let mut sums: Vec<_> =
            factors.iter().map(|(matrix, _)| Array2::zeros((matrix.dim().1, width))).collect();
        let (mut own, mut eta) = (self.zero_grams(n_draws), vec![0.0; n_draws]);
        let mut drawn_unit = None;
        for start in (0..n_cells).step_by(CHUNK_CELLS).take_while(|_| !watch::stopped()) {
            let cells = start..n_cells.min(start + CHUNK_CELLS);
            let mut perturbed = [0, 1].map(|_| vec![0.0; cells.len() * width]);
            let [plain, projected] = &mut perturbed;
            for ((cell, plain), projected) in
                cells.clone().zip(plain.chunks_mut(width)).zip(projected.chunks_mut(width))
            {
                for member in members.of(cell).iter().take_while(|_| !watch::stopped()) {
                    if drawn_unit.replace(member.unit) != Some(member.unit) {
                        multipliers.fill(member.unit, draws.start, design.n_rows(), &mut eta);
                    }
                    match multipliers {
                        Multipliers::Resampled(_) => {
                            self.add_resampled(member, &eta, plain, projected, &mut own)
                        }
                        _ => self.add_multiplied(member, &eta, plain, projected, &mut own),
                    }
                }
            }
            let perturbed =
                perturbed.map(|flat| Array2::from_shape_vec((cells.len(), width), flat).expect("sized so"));
            for ((matrix, which), sums) in
                factors.iter().zip(&mut sums).filter(|((matrix, _), _)| matrix.dim().1 > 0)
            {
                matrix.add_t_dot(cells.clone(), perturbed[*which].view(), sums);
            }
            watch::advance(share * cells.len() as f64 / n_cells as f64);
        }
        let part = |factor: usize, variable: usize| {
            sums[factor].slice(s![.., variable * n_draws..(variable + 1) * n_draws])
        };
        if self.is_sparse() {
            let products = (0..self.n_variables()).map(|variable| Products {
                basis: design.basis.finish(part(0, variable)),
                others: [1, 2].map(|factor| design.controls.finish(part(factor, variable))),
                levels: [3, 4].map(|factor| part(factor, variable)),
            });
            return self.combine(&products.collect::<Vec<_>>()) - own;
        }
        let mut grams = -own;
        for (&(a, b), mut entries) in self.pairs.iter().zip(grams.rows_mut()) {
            entries += &self.shrinkage.dot(&(&part(0, a) * &part(0, b)));
            entries += &(&part(1, a) * &part(2, b) + &part(2, a) * &part(1, b)).sum_axis(Axis(0));
        }
        grams
    }

    /// Add one row's part of v, Dv and v'(D + A)v, where v is the multipliers `eta` times its values.
    fn add_multiplied(
        &self,
        member: &Member,
        eta: &[f64],
        plain: &mut [f64],
        projected: &mut [f64],
        own: &mut Array2<f64>,
    ) {
        let row = member.row;
        for (out, values) in [(plain, self.values.row(row)), (projected, self.projected.row(row))] {
            for (out, value) in out.chunks_mut(eta.len()).zip(values) {
                let factor = member.scale * value;
                out.iter_mut().zip(eta).for_each(|(out, eta)| *out += factor * eta);
            }
        }
        let own = own.as_slice_mut().expect("contiguous").chunks_mut(eta.len());
        for (&(a, b), own) in self.pairs.iter().zip(own) {
            let factor = self.values[[row, a]] * self.diagonal_times_values[[row, b]];
            own.iter_mut().zip(eta).for_each(|(own, eta)| *own += factor * eta * eta);
        }
    }

    /// The same, where v is the values of the rows `picks`.
    fn add_resampled(
        &self,
        member: &Member,
        picks: &[f64],
        plain: &mut [f64],
        projected: &mut [f64],
        own: &mut Array2<f64>,
    ) {
        let (n_draws, row) = (picks.len(), member.row);
        for (draw, &pick) in picks.iter().enumerate() {
            let values = self.values.row(pick as usize);
            for (variable, value) in values.iter().enumerate() {
                plain[variable * n_draws + draw] += member.scale * value;
                projected[variable * n_draws + draw] += member.scale * self.projection[row] * value;
            }
            for (entry, &(a, b)) in self.pairs.iter().enumerate() {
                own[[entry, draw]] += self.draw_diagonal[row] * values[a] * values[b];
            }
        }
    }
}

impl<'a> Multipliers<'a> {
    pub fn reborrow<'b>(self) -> Multipliers<'b>
    where
        'a: 'b,
    {
        match self {
            Self::Rademacher(generator) => Multipliers::Rademacher(generator),
            Self::Normal(generator) => Multipliers::Normal(generator),
            Self::Resampled(generator) => Multipliers::Resampled(generator),
            Self::Given(given) => Multipliers::Given(given.reborrow()),
        }
    }

    /// The multipliers of one unit in consecutive draws; for resampling, the rows drawn out of `n_rows`.
    pub fn fill(&self, unit: usize, first_draw: usize, n_rows: usize, out: &mut [f64]) {
        match self {
            Self::Rademacher(generator) => generator.signs(unit, first_draw, out),
            Self::Normal(generator) => generator.normals(unit, first_draw, out),
            Self::Resampled(generator) => generator.rows(unit, first_draw, n_rows, out),
            Self::Given(given) => (first_draw..).zip(out).for_each(|(draw, out)| *out = given[[draw, unit]]),
        }
    }
}
