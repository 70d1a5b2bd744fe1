//! Solving blocks(M_F S M_F) = B, where each level of the leading effect has P columns, as with a trend.
//!
//! A pair's system has a diagonal of ones and u_a'u_b beside it, as in `pairs`, but u has D = P^2 entries: the
//! products of its two rows' loadings. All entries are eliminated in turn, which carries one D-by-D matrix.

use std::f64::consts::FRAC_1_SQRT_2;
use std::ops::Range;

use rayon::prelude::*;

use super::pairs::{NULL_PIVOT, Row, rows_by_level, unit_scale};
use crate::linalg::simd::vectorised;
use crate::watch;

/// The least pivot of each round. A small one waits, since a later entry may take its place and leave it zero.
const ROUNDS: [f64; 5] = [0.3, 0.03, 3e-3, 3e-4, NULL_PIVOT];

pub struct TrendPairs<const P: usize, const D: usize> {
    clusters: Vec<Range<usize>>,
    levels: Vec<u32>,
    scale: Vec<f64>,
    loadings: Vec<[f64; P]>,
}

/// What the elimination has reached in the pair with one earlier level.
#[derive(Clone, Copy)]
struct State<const D: usize> {
    used: [[f64; D]; D],
    fitted: [f64; D],
}

/// An entry, as the number of its `Row` and its column.
type Place = (u32, u32);

/// The solution at an entry is `own` less `share` times the sum of u times the later ones.
struct Step<const D: usize> {
    place: Place,
    own: f64,
    share: [f64; D],
}

/// The states and the sums over later entries each clear the other where they are used.
struct Scratch<const D: usize> {
    states: Vec<State<D>>,
    later: Vec<[f64; D]>,
    steps: Vec<Step<D>>,
    waiting: Vec<Place>,
}

impl<const P: usize, const D: usize> TrendPairs<P, D> {
    const START: State<D> = State { fitted: [0.0; D], used: [[0.0; D]; D] };

    pub fn new(clusters: &[Range<usize>], levels: &[i64], leading: &[f64]) -> Self {
        let rows = leading.as_chunks::<P>().0;
        let scale: Vec<_> = rows.iter().map(|q| unit_scale(dot(q, q))).collect();
        Self {
            clusters: clusters.to_vec(),
            levels: levels.iter().map(|&level| level as u32).collect(),
            loadings: rows.iter().zip(&scale).map(|(q, scale)| q.map(|entry| entry * scale)).collect(),
            scale,
        }
    }

    /// Replace B by a solution S, and return half their inner product.
    pub fn solve(&self, triangles: &mut [f32]) -> f64 {
        let by_level = rows_by_level(&self.clusters, &self.levels, triangles);
        let n_levels = by_level.len();
        let scratch = || Scratch {
            states: vec![Self::START; n_levels],
            later: vec![[0.0; D]; n_levels],
            steps: Vec::new(),
            waiting: Vec::new(),
        };
        let work = by_level.into_par_iter().filter(|_| !watch::stopped());
        let shares = work.map_init(scratch, |scratch, mut rows| {
            vectorised(
                #[inline(always)]
                || {
                    let energy = self.eliminate_all(&mut rows, scratch);
                    self.substitute(&mut rows, scratch);
                    energy
                },
            )
        });
        shares.collect::<Vec<f64>>().iter().sum()
    }

    /// An entry's u, and the factors that take B to the pair's system and its solution to S.
    ///
    /// Between two rows of one level, an entry stands for its mirror image as well.
    #[inline(always)]
    fn terms(&self, row: &Row, column: usize) -> ([f64; D], f64, f64) {
        let row = row.columns.end - 1;
        let (a, b, both) = (self.loadings[row], self.loadings[column], self.scale[row] * self.scale[column]);
        if self.levels[row] != self.levels[column] || row == column {
            return (std::array::from_fn(|k| a[k / P] * b[k % P]), both, both);
        }
        let u = std::array::from_fn(|k| FRAC_1_SQRT_2 * (a[k / P] * b[k % P] + b[k / P] * a[k % P]));
        (u, both / FRAC_1_SQRT_2, both * FRAC_1_SQRT_2)
    }

    #[inline(always)]
    fn eliminate_all(&self, rows: &mut [Row], scratch: &mut Scratch<D>) -> f64 {
        let mut energy = 0.0;
        for (index, row) in rows.iter_mut().enumerate() {
            for column in row.columns.clone() {
                energy += self.eliminate(row, (index as u32, column as u32), ROUNDS[0], scratch);
            }
        }
        for &least in &ROUNDS[1..] {
            for place in std::mem::take(&mut scratch.waiting) {
                energy += self.eliminate(&mut rows[place.0 as usize], place, least, scratch);
            }
        }
        energy
    }

    /// Returns the entry's share of half the inner product of B and S.
    #[inline(always)]
    fn eliminate(&self, row: &mut Row, place: Place, least: f64, scratch: &mut Scratch<D>) -> f64 {
        let column = place.1 as usize;
        let ((u, scale, _), level) = (self.terms(row, column), self.levels[column]);
        let State { fitted, used } = &mut scratch.states[level as usize];
        let mut known = [0.0; D];
        for k in 0..D {
            add_multiple(&mut known, u[k], &used[k]);
        }
        let (pivot, entry) = (1.0 - dot(&u, &known), &mut row.entries[column - row.columns.start]);
        if pivot <= least {
            match pivot > NULL_PIVOT {
                true => scratch.waiting.push(place),
                false => *entry = 0.0,
            }
            return 0.0;
        }
        let (link, inverse): ([f64; D], _) = (std::array::from_fn(|k| u[k] - known[k]), pivot.recip());
        let own = inverse * (scale * f64::from(*entry) - dot(&u, fitted));
        let share = std::array::from_fn(|k| inverse * link[k]);
        add_multiple(fitted, own, &link);
        for k in 0..D {
            add_multiple(&mut used[k], link[k], &share);
        }
        scratch.later[level as usize] = [0.0; D];
        scratch.steps.push(Step { place, own, share });
        own * own * pivot * if level == self.levels[row.columns.end - 1] { 0.5 } else { 1.0 }
    }

    #[inline(always)]
    fn substitute(&self, rows: &mut [Row], Scratch { states, later, steps, .. }: &mut Scratch<D>) {
        for Step { place, own, share } in steps.drain(..).rev() {
            let (row, column) = (&mut rows[place.0 as usize], place.1 as usize);
            let ((u, _, scale), level) = (self.terms(row, column), self.levels[column] as usize);
            let value = own - dot(&share, &later[level]);
            add_multiple(&mut later[level], value, &u);
            states[level] = Self::START;
            row.entries[column - row.columns.start] = (scale * value) as f32;
        }
    }
}

#[inline(always)]
fn dot<const N: usize>(a: &[f64; N], b: &[f64; N]) -> f64 {
    (1..N).fold(a[0] * b[0], |sum, k| sum + a[k] * b[k])
}

#[inline(always)]
fn add_multiple<const N: usize>(sums: &mut [f64; N], factor: f64, values: &[f64; N]) {
    *sums = std::array::from_fn(|k| factor.mul_add(values[k], sums[k]));
}
