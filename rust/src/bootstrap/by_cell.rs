//! Rademacher draws on sparse features: signed sums within each group of rows, added to its features.

use std::ops::Range;
use std::sync::Mutex;

use ndarray::{Array2, ArrayView2, ShapeBuilder, s};
use rayon::prelude::*;

use super::groups::{Member, RowGroups};
use super::{Bootstrap, Products};
use crate::linalg::matrices::Csr;
use crate::multipliers::Generator;
use crate::signs::bits::{BLOCK, Signs};
use crate::signs::kernels::{Tables, add_scaled};
use crate::signs::lanes::Four;
use crate::watch;

const TABLES: usize = 4;
/// The generator makes this many signs of a unit at once.
const MOST_DRAWS: usize = 2048;
/// Feature sums that one thread may hold.
const MOST_SUMS: usize = 1 << 21;

impl Bootstrap<'_, '_> {
    /// The Gram entries without v'(D + A)v.
    pub(super) fn grams_by_cell(&self, generator: Generator, n_draws: usize, features: Csr) -> Array2<f64> {
        let grouping = RowGroups::new(self.design, features);
        let per_draw = grouping.n_features * self.n_variables().div_ceil(2);
        let most = (MOST_SUMS / per_draw).clamp(32, MOST_DRAWS);
        let batch = n_draws.div_ceil(n_draws.div_ceil(most).next_multiple_of(2)).next_multiple_of(32);
        let batch = if batch > BLOCK { batch.next_multiple_of(BLOCK) } else { batch };
        let n_batches = n_draws.div_ceil(batch);
        let share = 1.0 / n_batches as f64;
        let lanes = self.lanes(&grouping);
        // Fresh memory is slow to touch, so the batches pass their buffers on.
        let spare = Mutex::new(Vec::new());
        let batches = (0..n_batches).into_par_iter().with_max_len(1).map(|index| {
            if watch::stopped() {
                return self.zero_grams(batch);
            }
            let mut sums: Vec<Four> = spare.lock().expect("never poisoned").pop().unwrap_or_default();
            sums.clear();
            sums.resize(per_draw * batch, Four::default());
            self.add_feature_sums(
                &grouping,
                &lanes,
                generator,
                index * batch..(index + 1) * batch,
                &mut sums,
                share / 2.0,
            );
            let grams = self.finish(&sums, batch);
            spare.lock().expect("never poisoned").push(sums);
            watch::advance(share / 2.0);
            grams
        });
        Self::join(&batches.collect::<Vec<_>>(), n_draws)
    }

    /// For each two variables (u, v): features by draws of the sums of [u, v, Du, Dv].
    fn add_feature_sums(
        &self,
        grouping: &RowGroups,
        mut lanes: &[Four],
        generator: Generator,
        draws: Range<usize>,
        sums: &mut [Four],
        share: f64,
    ) {
        let (n_draws, n_rows) = (draws.len(), self.design.n_rows());
        let layer_size = grouping.n_features * n_draws;
        let mut within = vec![Four::default(); sums.len() / grouping.n_features];
        let (mut signs, mut tables) = (Signs::default(), Tables::<_, TABLES>::new(self.arch));
        let (mut rows, mut unreported) = (Vec::new(), 0);
        for group in grouping.groups.iter().take_while(|_| !watch::stopped()) {
            within.fill(Four::default());
            for members in group.members.chunks(8 * TABLES).take_while(|_| !watch::stopped()) {
                signs.draw(&generator, members.iter().map(|member| member.unit), draws.start, n_draws);
                for (within, sums) in within.chunks_mut(n_draws).zip(sums.chunks_mut(layer_size)) {
                    let lanes = lanes.split_off(..members.len()).expect("one for each member and layer");
                    rows.clear();
                    rows.extend(lanes.iter().zip(members).map(|(lanes, member)| *lanes * member.scale));
                    tables.add_signed_sums(&signs, 0, &rows, within);
                    for (feature, by_cell) in group.direct.iter().map(|&index| &grouping.direct[index]) {
                        let cells = members.iter().map(|member| self.design.cell_of(member.row));
                        rows.clear();
                        rows.extend(
                            lanes
                                .iter()
                                .zip(cells)
                                .map(|(lanes, (cell, scale))| *lanes * (scale * by_cell[cell])),
                        );
                        tables.add_signed_sums(&signs, 0, &rows, &mut sums[feature * n_draws..][..n_draws]);
                    }
                }
            }
            for (within, sums) in within.chunks(n_draws).zip(sums.chunks_mut(layer_size)) {
                for &(feature, entry) in &group.entries {
                    add_scaled(self.arch, &mut sums[feature * n_draws..][..n_draws], entry, within);
                }
            }
            unreported += group.members.len();
            if unreported > n_rows / 64 {
                watch::advance(share * std::mem::take(&mut unreported) as f64 / n_rows as f64);
            }
        }
    }

    /// The rows' [u, v, Du, Dv], in the order in which `add_feature_sums` reads them.
    fn lanes(&self, grouping: &RowGroups) -> Vec<Four> {
        let chunks = grouping.groups.iter().flat_map(|group| group.members.chunks(8 * TABLES));
        let mut lanes = Vec::new();
        for members in chunks {
            for first in (0..self.n_variables()).step_by(2) {
                let second = (first + 1).min(self.n_variables() - 1);
                lanes.extend(members.iter().map(|&Member { row, .. }| {
                    let (u, v) = ([row, first], [row, second]);
                    Four([self.values[u], self.values[v], self.projected[u], self.projected[v]])
                }));
            }
        }
        lanes
    }

    fn finish(&self, sums: &[Four], n_draws: usize) -> Array2<f64> {
        let (design, layer_size) = (self.design, sums.len() / self.n_variables().div_ceil(2));
        let n_levels = design.absorbed.n_columns;
        // Each variable's sums of v and Dv: features by draws.
        let matrices = (0..self.n_variables()).map(|variable| {
            let layer = &sums[variable / 2 * layer_size..][..layer_size];
            [0, 2].map(|lane| lane_matrix(layer, lane + variable % 2, n_draws))
        });
        let products = matrices.map(|both| {
            let levels = both.map(|sums| sums.slice_move(s![..n_levels, ..]));
            let rest = both.map(|sums| sums.slice_move(s![n_levels.., ..]));
            let others = rest.map(|sums| design.controls.finish(sums));
            Products { basis: design.basis.finish(rest[0]), levels, others }
        });
        self.combine(&products.collect::<Vec<_>>())
    }
}

/// One lane of `sums` as a matrix of features by draws.
fn lane_matrix(sums: &[Four], lane: usize, n_draws: usize) -> ArrayView2<'_, f64> {
    let flat: &[f64] = bytemuck::cast_slice(sums);
    let shape = (sums.len() / n_draws, n_draws).strides((4 * n_draws, 4));
    ArrayView2::from_shape(shape, &flat[lane..]).expect("the lane lies within the sums")
}
