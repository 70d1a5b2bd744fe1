//! The debiasing matrix S: block diagonal, with blocks(M S M) = A.
//!
//! Without clusters this is (M o M) a = A. The system may be singular, but it always has a solution,
//! and every solution gives the same statistic.

use rayon::prelude::*;

use crate::design::Design;
use crate::linalg::dense::{add_all, par_dot};
use crate::watch;

/// Stop at this residual, relative to the `scale` given to `solve`.
const TOLERANCE: f64 = 1e-12;
const MOST_STEPS: usize = 5000;
/// Give up once this many steps in a row have not improved on the best residual.
const PATIENCE: usize = 200;

/// blocks(M S M): the covariance of the residuals within each unit, for errors of covariance S.
pub fn residual_blocks(design: &Design, leverage: Option<&[f64]>, s: &[f64]) -> Vec<f64> {
    let mut blocks = design.bias(s, leverage, design.control_sandwich(s));
    blocks.par_iter_mut().zip(s).for_each(|(entry, s)| *entry = s - *entry);
    blocks
}

/// Solve by preconditioned conjugate gradients. Returns S and its residual relative to `scale`.
///
/// `leverage` is blocks(I - M), and `inverse` the blockwise pseudo-inverse of blocks(M).
pub fn solve(
    design: &Design,
    leverage: &[f64],
    inverse: &[f64],
    bias: &[f64],
    scale: f64,
) -> (Vec<f64>, f64) {
    let units = &design.units;
    let operator = |s: &[f64]| residual_blocks(design, Some(leverage), s);
    // Twice the symmetric part, which keeps rounding from making the iterates asymmetric.
    let precondition = |r: &[f64]| {
        let half = units.product(r, inverse);
        let whole = |blocks, entries: &mut [f64]| units.add_product(blocks, inverse, &half, entries);
        units.plus_symmetric(1.0, vec![0.0; r.len()], 1, whole)
    };
    let size = |r: &[f64]| par_dot(r, r).sqrt() / scale;

    let (mut solution, mut residual) = (vec![0.0; bias.len()], bias.to_vec());
    // The best solution is kept apart only once a step has made the residual worse.
    let (mut best, mut best_size, mut best_step) = (None, size(&residual), 0);
    let mut direction = precondition(&residual);
    let mut energy = par_dot(&residual, &direction);
    for step in 1..=MOST_STEPS {
        if best_size <= TOLERANCE || step - best_step > PATIENCE || watch::stopped() {
            break;
        }
        let image = operator(&direction);
        let curvature = par_dot(&direction, &image);
        if curvature <= 0.0 {
            break;
        }
        let length = energy / curvature;
        residual = add_all(residual, -length, &image);
        drop(image);
        let current = size(&residual);
        if current < best_size {
            (best, best_size, best_step) = (None, current, step);
        } else if best_size < 1e2 * TOLERANCE {
            break; // what is left is rounding outside the range of a singular system
        } else {
            best.get_or_insert_with(|| solution.clone());
        }
        solution = add_all(solution, length, &direction);
        let next = precondition(&residual);
        let next_energy = par_dot(&residual, &next);
        direction = add_all(next, next_energy / energy, &direction);
        energy = next_energy;
    }
    let best = best.unwrap_or(solution);
    drop((residual, direction));
    let left = size(&add_all(operator(&best), -1.0, bias));
    (best, left)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Example, assert_close};

    #[test]
    fn the_solution_reproduces_the_bias_with_and_without_clusters() {
        for sizes in [vec![], vec![3, 1, 5, 2, 4, 5]] {
            let example = Example::new(20, &sizes);
            let (design, m) = (example.design(), example.residual_maker());
            let bias = example.blocks_of(&example.t());
            let identity = example.blocks_of(&ndarray::Array2::eye(20));
            let (solution, residual) = solve(&design, &design.control_leverage(), &identity, &bias, 1.0);
            let product = m.dot(&design.units.apply(&solution, design.units.all(), m.view()));
            assert!(residual < 1e-11);
            assert_close(&example.blocks_of(&product), &bias);
        }
    }
}
