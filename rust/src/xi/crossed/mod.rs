//! The debiasing for large clusters that cross a large fixed effect: blocks(M X M) = D, for X = D + S.
//!
//! No few coordinates hold such a cluster, so X has an entry for each pair of its rows. They are kept in 32 bits.

mod operator;
mod pairs;
mod rows;
mod substitution;
mod trend_pairs;
mod triangles;

use std::ops::Range;

use rayon::prelude::*;

use crate::watch;
use operator::Operator;
pub use operator::{Maker, Wanted};
use pairs::Pairs;
use trend_pairs::TrendPairs;
use triangles::{cut, start};

/// The columns that a level of the leading effect may have.
pub const MOST_PER_LEVEL: usize = 3;
/// Stop once the next residual should be this small, relative to the right-hand side.
const TOLERANCE: f64 = 4e-6;
const MOST_STEPS: usize = 1000;
/// Give up once this many steps in a row have not improved on the best residual.
const PATIENCE: usize = 100;
const CHUNK: usize = 1 << 14;

/// Write the clusters' lower triangles of X, and return the relative residual that is expected of them.
///
/// Conjugate gradients start from the solution for the leading effect alone, which also preconditions them.
/// So every later matrix is blocks(R Y' + Y R'), or that solution for one, and only its Y is kept: `work` holds
/// five of those, and starts at zero. The curvature is that of Chronopoulos and Gear (1989), "s-step
/// iterative methods for symmetric linear systems".
pub fn solve(maker: &Maker, wanted: Wanted, triangles: &mut [f32], work: &mut [f32]) -> f64 {
    let operator = Operator::new(maker);
    let solve_pairs = leading_solver(maker, &operator.clusters);
    let Ok([solution, residual, direction, image, sums]) =
        <[_; 5]>::try_from(cut(work, [operator.factor_length(); 5].into_iter()))
    else {
        unreachable!("five were cut");
    };
    operator.expand(Some(wanted), None, triangles);
    let first = solve_pairs(triangles);
    if maker.others.n_columns == 0 {
        return 0.0;
    }
    operator.add_factor(triangles, image, sums);
    update(residual, 0.0, -1.0, image);
    let (mut earlier, mut curvature, mut best, mut expected) = (f64::INFINITY, 0.0, (f64::INFINITY, 0), 1.0);
    for step in 0..MOST_STEPS {
        operator.expand(None, Some(residual), triangles);
        let energy = solve_pairs(triangles);
        (expected, best) =
            ((energy.abs() / first).sqrt(), if energy < best.0 { (energy, step) } else { best });
        if expected <= TOLERANCE || step - best.1 > PATIENCE || watch::stopped() {
            break;
        }
        let carried = energy / earlier;
        update(direction, carried, 1.0, residual);
        update(image, carried, 1.0, residual);
        curvature = energy + operator.add_factor(triangles, image, sums) - carried * carried * curvature;
        if curvature <= 0.0 {
            break;
        }
        update(solution, 1.0, energy / curvature, direction);
        update(residual, 1.0, -energy / curvature, image);
        if step > 0 && expected * carried.sqrt() <= TOLERANCE {
            expected *= carried.sqrt();
            break;
        }
        earlier = energy;
    }
    update(solution, 1.0, 1.0, residual); // one more step, which can only help, costs nothing
    operator.expand(Some(wanted), Some(solution), triangles);
    solve_pairs(triangles);
    expected
}

type Solver = Box<dyn Fn(&mut [f32]) -> f64>;

fn leading_solver(maker: &Maker, clusters: &[Range<usize>]) -> Solver {
    fn boxed<T: 'static>(pairs: T, solve: fn(&T, &mut [f32]) -> f64) -> Solver {
        Box::new(move |triangles| solve(&pairs, triangles))
    }
    let Maker { levels, leading, .. } = *maker;
    match maker.per_level() {
        1 => boxed(Pairs::new(clusters, levels, leading), Pairs::solve),
        2 => boxed(TrendPairs::<2, 4>::new(clusters, levels, leading), TrendPairs::solve),
        MOST_PER_LEVEL => boxed(TrendPairs::<3, 9>::new(clusters, levels, leading), TrendPairs::solve),
        more => panic!("a level has {more} columns"),
    }
}

/// `old = kept * old + added * new`.
fn update(old: &mut [f32], kept: f64, added: f64, new: &[f32]) {
    let (kept, added) = (kept as f32, added as f32);
    old.par_chunks_mut(CHUNK).zip(new.par_chunks(CHUNK)).for_each(|(old, new)| {
        old.iter_mut().zip(new).for_each(|(old, new)| *old = kept * *old + added * new);
    });
}

/// The block-diagonal matrix whose lower triangles these are, times each row of `vectors`.
pub fn apply(sizes: &[i64], triangles: &[f32], vectors: &[f64]) -> Vec<f64> {
    let n_rows = sizes.iter().sum::<i64>() as usize;
    let mut places = Vec::new();
    for first in (0..vectors.len()).step_by(n_rows) {
        let (mut row, mut entry) = (first, 0);
        for size in sizes.iter().map(|&size| size as usize) {
            places.push((&triangles[entry..entry + start(size)], &vectors[row..row + size]));
            (row, entry) = (row + size, entry + start(size));
        }
    }
    let mut out = vec![0.0; vectors.len()];
    (cut(&mut out, places.iter().map(|place| place.1.len())).into_par_iter().zip(&places))
        .for_each(|(out, (triangle, vector))| triangles::apply(triangle, vector, out));
    out
}
