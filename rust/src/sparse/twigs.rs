//! Narrow leaves with tall fronts, such as the periods of a long panel, each of which meets every unit.
//!
//! A front of its own would cost each *twig* the square of its height in slow steps. So the twigs of a node work
//! on that node's front, many in one matrix product.

use std::ops::Range;

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use super::cholesky::Cholesky;
use super::tree::Tree;
use super::walk::Pieces;
use crate::linalg::dense::{add_scaled_product, par_product, product};
use crate::watch;

/// The twigs in one product.
const BATCH: usize = 256;

/// Add what the node's twigs leave to its `front`.
///
/// `eliminate` takes a twig and its panel of X'X, and returns the L for which the twig takes L L' from the front.
pub fn eliminate(
    tree: &Tree,
    node: usize,
    mut front: ArrayViewMut2<f64>,
    eliminate: impl Fn(usize, Array2<f64>) -> Array2<f64> + Sync,
) {
    for batch in twigs_of(tree, node).chunks(BATCH).take_while(|_| !watch::stopped()) {
        let mut panels = Vec::with_capacity(batch.len());
        for &index in batch {
            let (twig, above) = (&tree.nodes[index], tree.places(index));
            let (width, mut panel) = (twig.width(), Array2::zeros((twig.size(), twig.width())));
            for element in twig.elements.clone() {
                let places = tree.elements.columns(element);
                tree.elements.gram(element, None, |a, b, entry| {
                    let (a, b) = (places[a] as usize, places[b] as usize);
                    if b < width {
                        panel[[a, b]] += entry;
                    } else if a >= width {
                        front[[above[a - width] as usize, above[b - width] as usize]] += entry;
                    }
                });
            }
            panels.push(panel);
        }
        let lowers: Vec<_> =
            batch.par_iter().zip(panels).map(|(&twig, panel)| eliminate(twig, panel)).collect();
        let (stacked, _) = stack(tree, batch, lowers.iter().map(|lower| lower.view()), front.nrows());
        add_scaled_product(front.view_mut(), -1.0, stacked.t(), stacked.view());
    }
}

/// From the inverse of Γ on the node's `front`: `store` it on each twig's panel, and write its blocks of H.
pub fn invert(
    tree: &Tree,
    node: usize,
    factor: &Cholesky,
    front: ArrayView2<f64>,
    blocks: &Pieces,
    store: impl Fn(usize, ArrayView2<f64>, ArrayView2<f64>) + Sync,
) {
    for batch in twigs_of(tree, node).chunks(BATCH).take_while(|_| !watch::stopped()) {
        let multipliers = batch.iter().map(|&twig| factor.multipliers(&tree.nodes[twig]));
        let (stacked, runs) = stack(tree, batch, multipliers, front.nrows());
        let images = par_product(stacked.view(), front);
        batch.par_iter().zip(runs).for_each(|(&index, run)| {
            let (twig, above, width) = (&tree.nodes[index], tree.places(index), run.len());
            let image = images.slice(s![run, ..]);
            let below =
                Array2::from_shape_fn((above.len(), width), |(row, k)| -image[[k, above[row] as usize]]);
            let own = factor.inverse(twig) - product(factor.multipliers(twig).t(), below.view());
            store(index, own.view(), below.view());
            for element in twig.elements.clone() {
                let places = tree.elements.columns(element);
                let middle = |a: usize, b: usize| {
                    let (low, high) = (places[a].min(places[b]) as usize, places[a].max(places[b]) as usize);
                    match (low < width, high < width) {
                        (_, true) => own[[high, low]],
                        (true, false) => below[[high - width, low]],
                        _ => front[[above[high - width] as usize, above[low - width] as usize]],
                    }
                };
                // SAFETY: a unit belongs to one node, and only the visit of a twig's parent reaches the twig.
                tree.elements.spread(element, middle, unsafe { blocks.piece(tree.elements.block(element)) });
            }
        });
    }
}

fn twigs_of(tree: &Tree, node: usize) -> Vec<usize> {
    tree.children(node)
        .iter()
        .map(|&child| child as usize)
        .filter(|&child| tree.nodes[child].is_twig)
        .collect()
}

/// The columns of each twig's matrix as rows on its parent's front of this `size`, and which rows those are.
fn stack<'a>(
    tree: &Tree,
    twigs: &[usize],
    matrices: impl Iterator<Item = ArrayView2<'a, f64>>,
    size: usize,
) -> (Array2<f64>, Vec<Range<usize>>) {
    let height = twigs.iter().map(|&twig| tree.nodes[twig].width()).sum();
    let (mut stacked, mut runs) = (Array2::zeros((height, size)), Vec::<Range<usize>>::new());
    for (&twig, matrix) in twigs.iter().zip(matrices) {
        let start = runs.last().map_or(0, |run| run.end);
        for (k, column) in matrix.axis_iter(Axis(1)).enumerate() {
            let entries = tree.places(twig).iter().zip(column);
            entries.for_each(|(&place, &entry)| stacked[[start + k, place as usize]] = entry);
        }
        runs.push(start..start + matrix.ncols());
    }
    (stacked, runs)
}
