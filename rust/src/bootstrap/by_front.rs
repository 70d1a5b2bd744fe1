//! The part of the draws that comes from sparse columns X, by forward elimination alone.
//!
//! With u = X'v and Γ = X'X, the form u'Γ^-1 u is the sum over nodes of |R u_own|^2, where each node also takes
//! B u_own from its rows. The absorbed columns add 2 u'Γ^-1 X'Dv - u'Γ^-1 X'DX Γ^-1 u to a draw. That is the
//! derivative of the same form when v becomes v + t Dv and Γ becomes Γ + t X'DX, so each number carries its
//! slope. A node is finished as soon as it is reached, and only the sums of its ancestors are alive.

use std::array::from_fn;

use ndarray::{Array2, ArrayView2, Axis, s};
use pulp::Arch;
use rayon::prelude::*;

use super::Multipliers;
use super::pass::{Pass, Source, State};
use super::reals::Real;
use super::tape::Tape;
use crate::multipliers::Generator;
use crate::signs::bits::{BLOCK, LANES, Words, blocks};
use crate::watch;

/// About so many units have their signs held at one time.
const STRETCH: usize = 8192;

impl<T: Real> Tape<T> {
    /// The Gram entries of `pairs` of variables, with one column per draw.
    pub fn grams<'a>(
        &self,
        multipliers: Multipliers<'a>,
        values: ArrayView2<'a, f64>,
        pairs: &[(usize, usize)],
        n_draws: usize,
        share: f64,
    ) -> Array2<f64> {
        let n_runs = n_draws.div_ceil(T::DRAWS);
        let mut grams = Array2::zeros((pairs.len(), n_runs * T::DRAWS));
        let blocks = grams.axis_chunks_iter_mut(Axis(1), BLOCK).into_par_iter().enumerate().with_max_len(1);
        blocks.filter(|_| !watch::stopped()).for_each(|(block, mut part)| {
            let mut states: Vec<_> =
                (0..part.ncols() / T::DRAWS).map(|_| State::new(self, pairs.len())).collect();
            let stretches = self.steps.chunk_by(|a, b| a.units.start / STRETCH == b.units.start / STRETCH);
            let mut words = Vec::new();
            for steps in stretches.take_while(|_| !watch::stopped()) {
                let units = &self.units[steps[0].units.start..steps[steps.len() - 1].units.end];
                if let Multipliers::Rademacher(generator) = multipliers {
                    draw_block(&generator, units, block, T::DRAWS / 32, &mut words);
                }
                let per_run = units.len().div_ceil(LANES) * T::DRAWS / 32;
                states.par_iter_mut().enumerate().filter(|_| !watch::stopped()).for_each(|(run, state)| {
                    let source = match multipliers {
                        Multipliers::Rademacher(_) => Source::Signs(&words[run * per_run..][..per_run]),
                        _ => Source::Numbers(multipliers.reborrow(), values.reborrow()),
                    };
                    let first = block * BLOCK + run * T::DRAWS;
                    let draws = first..n_draws.min(first + T::DRAWS);
                    Arch::new().dispatch(Pass { tape: self, steps, pairs, source, draws, state });
                    watch::advance(share * steps.len() as f64 / (self.steps.len() * n_runs) as f64);
                });
            }
            for (mut out, state) in part.axis_chunks_iter_mut(Axis(1), T::DRAWS).zip(states) {
                out.iter_mut().zip(state.totals::<T>()).for_each(|(out, total)| *out = self.weight * total);
            }
        });
        grams.slice_move(s![.., ..n_draws])
    }
}

/// One block of some units' signs: by run, then by `LANES` units, then by the run's `n_words` words.
fn draw_block(generator: &Generator, units: &[u32], block: usize, n_words: usize, words: &mut Vec<Words>) {
    let (n_groups, mut drawn) = (units.len().div_ceil(LANES), [[0; LANES]; 16]);
    words.resize(16 * n_groups, [0; LANES]);
    for (group, units) in units.chunks(LANES).enumerate() {
        let units = from_fn(|lane| units.get(lane).map_or(0, |&unit| u64::from(unit)));
        blocks(generator, &units, &[block as u64; LANES], &mut drawn);
        for (index, drawn) in drawn.iter().enumerate() {
            words[(index / n_words * n_groups + group) * n_words + index % n_words] = *drawn;
        }
    }
}
