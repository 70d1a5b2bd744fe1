//! The product of all the Rademacher signs with a dense matrix, in tiles of eight columns.

use std::array::from_fn;
use std::ops::Range;
use std::sync::Mutex;

use ndarray::{ArrayView2, ArrayViewMut2, Axis, s};
use pulp::Arch;
use rayon::prelude::*;

use crate::linalg::simd::vectorised_on;
use crate::multipliers::Generator;
use crate::signs::bits::{BLOCK, Signs};
use crate::signs::kernels::Tables;
use crate::signs::lanes::{Eight, Fixed, Narrow, Sixteen};
use crate::watch;

pub type Tile = [f64; 8];

/// Tables summed in registers. They take 16 KB each and should stay in the second-level cache.
const TABLES: usize = 8;
const GROUP: usize = 8 * TABLES;
/// Units whose signs are held at one time.
const STRETCH: usize = 8192;
/// Draws that share each table.
const MOST_DRAWS: usize = 20 * BLOCK;
/// With so few units, keeping the sums in cache matters more than sharing the tables.
const FEW_UNITS: usize = 4 * GROUP;
/// Sums that may be held between stretches.
const MOST_SUMS: usize = 1 << 21;

/// Single precision is twice as fast, and rounds a sum to about 1e-7 of its spread.
#[derive(Clone, Copy)]
pub enum Precision {
    Single,
    Double,
}

/// The sums over units of sign times score, for every draw, tile and layer.
pub struct Sweep {
    pub arch: Arch,
    pub precision: Precision,
    pub generator: Generator,
    pub n_units: usize,
    /// The columns of each layer of the matrix. Eight of them are a tile.
    pub n_columns: usize,
    pub n_layers: usize,
    pub n_draws: usize,
    /// This sweep's share of the progress bar.
    pub share: f64,
}

struct Task<R> {
    tile: usize,
    /// Within the batch.
    draws: Range<usize>,
    /// Layers by draws, over the stretches so far.
    sums: Vec<Tile>,
    result: Option<R>,
}

/// One thread's buffers.
struct Scratch<L> {
    arch: Arch,
    tables: Tables<L, TABLES>,
    scores: Vec<Tile>,
    rows: Vec<L>,
    totals: Vec<L>,
    sums: Vec<Tile>,
}

impl Sweep {
    /// `score(tile, layer, unit)` gives the matrix. `finish(tile, first_draw, layers)` gets the sums of some
    /// consecutive draws, the last of which may be padding. `collect(first_draw, result)` is called
    /// in order of tiles.
    pub fn run<R: Send>(
        &self,
        score: impl Fn(usize, usize, usize) -> Tile + Sync,
        finish: impl Fn(usize, usize, &[&[Tile]]) -> R + Sync,
        collect: impl FnMut(usize, R),
    ) {
        match self.precision {
            _ if self.n_columns == 0 => (),
            Precision::Single if self.n_columns <= 4 => self.run_in::<Narrow, R>(score, finish, collect),
            Precision::Single => self.run_in::<Sixteen, R>(score, finish, collect),
            Precision::Double => self.run_in::<Eight, R>(score, finish, collect),
        }
    }

    fn n_tiles(&self) -> usize {
        self.n_columns.div_ceil(8)
    }

    fn run_in<L: Fixed, R: Send>(
        &self,
        score: impl Fn(usize, usize, usize) -> Tile + Sync,
        finish: impl Fn(usize, usize, &[&[Tile]]) -> R + Sync,
        mut collect: impl FnMut(usize, R),
    ) {
        let most = if self.n_units <= FEW_UNITS { MOST_DRAWS / 5 } else { MOST_DRAWS };
        let held = if self.n_units > STRETCH { self.n_tiles() * self.n_layers } else { self.n_tiles() / 16 };
        let batch = (MOST_SUMS / held.max(1)).next_multiple_of(BLOCK).clamp(BLOCK, most);
        let mut signs: Vec<Signs> = Vec::new();
        let spare = Mutex::new(Vec::new());
        for first in (0..self.n_draws).step_by(batch).take_while(|_| !watch::stopped()) {
            let n_draws = batch.min(self.n_draws - first).next_multiple_of(32);
            let mut tasks = self.tasks(n_draws);
            for start in (0..self.n_units).step_by(STRETCH).take_while(|_| !watch::stopped()) {
                let end = self.n_units.min(start + STRETCH);
                signs.resize_with((end - start).div_ceil(GROUP), Signs::default);
                signs.par_iter_mut().enumerate().for_each(|(index, signs)| {
                    signs.draw(&self.generator, (start + index * GROUP..end).take(GROUP), first, n_draws);
                });
                tasks.par_iter_mut().with_max_len(1).filter(|_| !watch::stopped()).for_each(|task| {
                    let found = spare.lock().expect("never poisoned").pop();
                    let mut scratch = found.unwrap_or_else(|| Scratch::<L>::new(self.arch));
                    if start == 0 {
                        task.sums = std::mem::take(&mut scratch.sums);
                        task.sums.clear();
                        task.sums.resize(self.n_layers * task.draws.len(), [0.0; 8]);
                    }
                    let length = task.draws.len();
                    for (group, sums) in task.sums.chunks_mut(L::LAYERS * length).enumerate() {
                        let steps = scratch.round(start..end, sums.len() / length, |layer, unit| {
                            score(task.tile, group * L::LAYERS + layer, unit)
                        });
                        scratch.add_stretch(&signs, task.draws.start, &steps, sums);
                    }
                    if end == self.n_units {
                        task.result = Some(finish(
                            task.tile,
                            first + task.draws.start,
                            &task.sums.chunks(task.draws.len()).collect::<Vec<_>>(),
                        ));
                        scratch.sums = std::mem::take(&mut task.sums);
                    }
                    spare.lock().expect("never poisoned").push(scratch);
                    let work = ((end - start) * task.draws.len()) as f64 / self.n_draws as f64;
                    watch::advance(self.share * work / (self.n_units * self.n_tiles()) as f64);
                });
            }
            for Task { draws, result, .. } in tasks {
                result.into_iter().for_each(|result| collect(first + draws.start, result));
            }
        }
    }

    /// One task per tile, except that tiles left over from a full round of threads are cut by draws.
    /// A draw's sums do not depend on the cut.
    fn tasks<R>(&self, n_draws: usize) -> Vec<Task<R>> {
        let threads = rayon::current_num_threads();
        let whole_tiles = self.n_tiles() - self.n_tiles() % threads;
        let tasks = (0..self.n_tiles()).flat_map(|tile| {
            let step =
                if tile < whole_tiles { n_draws } else { n_draws.div_ceil(threads).next_multiple_of(BLOCK) };
            let cut = move |start| start..n_draws.min(start + step);
            (0..n_draws).step_by(step).map(move |start| Task {
                tile,
                draws: cut(start),
                sums: Vec::new(),
                result: None,
            })
        });
        tasks.collect()
    }
}

impl<L: Fixed> Scratch<L> {
    fn new(arch: Arch) -> Self {
        Self {
            arch,
            tables: Tables::new(arch),
            scores: Vec::new(),
            rows: Vec::new(),
            totals: Vec::new(),
            sums: Vec::new(),
        }
    }

    /// Put the scores of some layers into fixed point, and return the value of a step in each.
    fn round(
        &mut self,
        units: Range<usize>,
        n_layers: usize,
        score: impl Fn(usize, usize) -> Tile,
    ) -> Vec<Tile> {
        self.rows.clear();
        self.rows.resize(units.len(), L::default());
        let round_layer = |layer| {
            self.scores.clear();
            self.scores.extend(units.clone().map(|unit| score(layer, unit)));
            vectorised_on(
                self.arch,
                #[inline(always)]
                || {
                    let (mut sizes, mut squares) = ([0.0; 8], [0.0; 8]);
                    for score in &self.scores {
                        sizes = from_fn(|k| sizes[k] + score[k].abs());
                        squares = from_fn(|k| squares[k] + score[k] * score[k]);
                    }
                    // Squares that underflow must not shrink the step.
                    let steps: Tile =
                        from_fn(|k| L::step(sizes[k], squares[k].max(1e-280)).max(f64::MIN_POSITIVE));
                    let factors = steps.map(f64::recip);
                    for (row, score) in self.rows.iter_mut().zip(&self.scores) {
                        row.set(layer, from_fn(|k| score[k] * factors[k]));
                    }
                    steps
                },
            )
        };
        (0..n_layers).map(round_layer).collect()
    }

    /// `sums` is by layer, and then by draw.
    fn add_stretch(&mut self, signs: &[Signs], first_draw: usize, steps: &[Tile], sums: &mut [Tile]) {
        self.totals.clear();
        self.totals.resize(sums.len() / steps.len(), L::default());
        for (signs, rows) in signs.iter().zip(self.rows.chunks(GROUP)) {
            self.tables.add_signed_sums(signs, first_draw, rows, &mut self.totals);
        }
        vectorised_on(
            self.arch,
            #[inline(always)]
            || {
                for (layer, (sums, steps)) in sums.chunks_mut(self.totals.len()).zip(steps).enumerate() {
                    for (sum, total) in sums.iter_mut().zip(&self.totals) {
                        let total = total.get(layer);
                        *sum = from_fn(|k| sum[k] + total[k] * steps[k]);
                    }
                }
            },
        );
    }
}

/// `signs * values`, draws by columns, written to `out`: the kernel alone, for tests and benchmarks.
pub fn signed_sums(
    values: ArrayView2<f64>,
    generator: Generator,
    arch: Arch,
    precision: Precision,
    mut out: ArrayViewMut2<f64>,
) {
    let ((n_units, width), n_draws) = (values.dim(), out.nrows());
    // A tile's columns are cut into two layers. Up to eight columns then fit the narrow lane.
    let half = if width <= 8 { 4 } else { 8 };
    let n_columns = half * width.div_ceil(2 * half);
    let sweep = Sweep { arch, precision, generator, n_units, n_columns, n_layers: 2, n_draws, share: 1.0 };
    let columns: Vec<_> = out.axis_chunks_iter_mut(Axis(1), 16).map(Mutex::new).collect();
    sweep.run(
        |tile, layer, unit| {
            let first = 16 * tile + half * layer;
            let whole = values.row(unit).to_slice().and_then(|row| row.get(first..)?.first_chunk().copied());
            whole.unwrap_or_else(|| from_fn(|k| values.get([unit, first + k]).copied().unwrap_or(0.0)))
        },
        |tile, first, sums| {
            let mut out = columns[tile].lock().expect("never poisoned");
            for (mut row, (low, high)) in
                out.slice_mut(s![first.., ..]).rows_mut().into_iter().zip(sums[0].iter().zip(sums[1]))
            {
                match row.as_slice_mut().filter(|row| row.len() == 16) {
                    Some(row) => row.copy_from_slice([*low, *high].as_flattened()),
                    None => {
                        row.iter_mut().zip(low[..half].iter().chain(high)).for_each(|(out, sum)| *out = *sum)
                    }
                }
            }
        },
        |_, ()| (),
    );
}
