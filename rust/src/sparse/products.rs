//! The diagonal blocks of products of projections H = X Γ^-1 X' with block-diagonal matrices.
//!
//! The inverse of Γ is needed only on the fronts, where the recurrence of Takahashi, Fagan and Chen (1973) gives
//! it. Adding t X'SX to Γ and differentiating that recurrence gives H S H, and doing so twice H S H S H.

use ndarray::ArrayView2;

use super::cholesky::{Cholesky, Panels};
use super::tree::{Node, Tree};
use super::twigs;
use super::walk::{self, Front, Pieces, Quarters, Twigs};
use crate::linalg::dense::{add_scaled_product, product};

/// A factor with the inverse of its matrix on the panels.
pub struct Inverse {
    pub factor: Cholesky,
    panels: Panels,
    /// The diagonal blocks of H.
    pub leverage: Vec<f64>,
}

/// What stands between two inverses.
#[derive(Clone, Copy)]
pub enum Middle<'a> {
    /// X'SX for a symmetric block-diagonal S.
    Blocks(&'a [f64]),
    /// A diagonal matrix, with one entry per column of X.
    Diagonal(&'a [f64]),
}

impl Inverse {
    pub fn new(tree: &Tree, factor: Cholesky) -> Self {
        let mut panels = Panels::zeros(tree);
        let mut leverage = vec![0.0; tree.elements.units.n_entries()];
        let (to_panels, to_leverage) = (Pieces::new(&mut panels.0), Pieces::new(&mut leverage));
        let store = |index: usize, own: ArrayView2<f64>, below: ArrayView2<f64>| {
            Panels::store(&to_panels, &tree.nodes[index], own, below)
        };
        walk::downward(tree, 1, Twigs::Skip, &|index, front| {
            let (node, mut layer) = (&tree.nodes[index], front.layer(0));
            layer.own.assign(&factor.inverse(node));
            restore_symmetric(&mut layer, factor.multipliers(node));
            store(index, layer.own.view(), layer.below.view());
            front.spread(tree, index, &to_leverage);
            twigs::invert(tree, index, &factor, front.whole().view(), &to_leverage, store);
        });
        Self { factor, panels, leverage }
    }

    /// The blocks of X Γ^-1 Y Γ^-1 X'.
    pub fn sandwich(&self, tree: &Tree, middle: Middle) -> Vec<f64> {
        let tangent = tangent(tree, &self.factor, middle);
        blocks_of(tree, 2, |node, front| {
            let [mut out, mut inverse] = front.layers(0);
            self.fill(node, &mut inverse);
            self.first_order(node, &tangent, &mut out, &inverse);
        })
    }

    /// The blocks of H S H S H.
    pub fn triple(&self, tree: &Tree, blocks: &[f64]) -> Vec<f64> {
        let (mut first, mut second) = (Panels::zeros(tree), Panels::zeros(tree));
        let stores = [Pieces::new(&mut first.0), Pieces::new(&mut second.0)];
        walk::upward(tree, 2, Twigs::Visit, &|index, front| {
            let (node, factor) = (&tree.nodes[index], &self.factor);
            front.gather(tree, index, Some(blocks));
            let mut layers = front.layers::<2>(0);
            for (layer, store) in layers.iter_mut().zip(&stores) {
                decouple(layer, factor.multipliers(node), factor.multipliers(node));
                Panels::store(store, node, layer.own.view(), layer.below.view());
            }
            let [linear, quadratic] = layers;
            let slope = product(linear.below.view(), factor.inverse(node).view());
            add_scaled_product(quadratic.rest, -1.0, slope.view(), linear.below.t());
        });
        blocks_of(tree, 3, |node, front| {
            let [mut out, mut once, mut inverse] = front.layers(0);
            self.fill(node, &mut inverse);
            let (n, (own, below), (own_second, below_second)) =
                (self.factor.inverse(node), first.of(node), second.of(node));
            // The terms in t and t^2 of the inverse of Γ11 and of B.
            let (gn, slope) = (product(own, n.view()), product(below, n.view()));
            let curve = product(below_second, n.view()) - product(slope.view(), gn.view());
            let inner = product(gn.view(), gn.view()) - product(own_second, n.view());
            out.own.assign(&product(n.view(), inner.view()));
            add_scaled_product(
                out.own.view_mut(),
                1.0,
                slope.t(),
                product(inverse.rest.view(), slope.view()).view(),
            );
            add_scaled_product(out.below.view_mut(), 1.0, once.rest.view(), slope.view());
            add_scaled_product(out.below.view_mut(), -1.0, inverse.rest.view(), curve.view());
            restore_symmetric(&mut out, self.factor.multipliers(node));
            self.first_order(node, &first, &mut once, &inverse);
        })
    }

    /// The blocks of H S H2, where H2 belongs to `other`. They are not symmetric.
    pub fn mixed(&self, tree: &Tree, blocks: &[f64], other: &Self) -> Vec<f64> {
        let (mut lower, mut upper) = (Panels::zeros(tree), Panels::zeros(tree));
        let (to_lower, to_upper) = (Pieces::new(&mut lower.0), Pieces::new(&mut upper.0));
        walk::upward(tree, 1, Twigs::Visit, &|index, front| {
            let node = &tree.nodes[index];
            front.gather(tree, index, Some(blocks));
            let (mut layer, right) = (front.layer(0), other.factor.multipliers(node));
            decouple(&mut layer, self.factor.multipliers(node), right);
            add_scaled_product(layer.right.view_mut(), -1.0, layer.own.view(), right.t());
            Panels::store(&to_lower, node, layer.own.view(), layer.below.view());
            Panels::store(&to_upper, node, layer.own.view(), layer.right.t());
        });
        blocks_of(tree, 3, |node, front| {
            let [mut out, mut left, mut right] = front.layers(0);
            self.fill(node, &mut left);
            other.fill(node, &mut right);
            let (n_left, n_right, (own, below)) =
                (self.factor.inverse(node), other.factor.inverse(node), lower.of(node));
            out.own.assign(&product(n_left.view(), product(own, n_right.view()).view()));
            add_scaled_product(
                out.below.view_mut(),
                1.0,
                left.rest.view(),
                product(below, n_right.view()).view(),
            );
            let across = product(n_left.view(), upper.of(node).1.t());
            add_scaled_product(out.right.view_mut(), 1.0, across.view(), right.rest.view());
            restore(&mut out, self.factor.multipliers(node), other.factor.multipliers(node));
            add_scaled_product(out.right, -1.0, self.factor.multipliers(node).t(), out.rest.view());
        })
    }

    /// Complete a front of Γ^-1 Y Γ^-1 from its `rest`.
    fn first_order(&self, node: &Node, tangent: &Panels, out: &mut Quarters, inverse: &Quarters) {
        let (n, (own, below)) = (self.factor.inverse(node), tangent.of(node));
        add_scaled_product(out.own.view_mut(), 1.0, n.view(), product(own, n.view()).view());
        add_scaled_product(out.below.view_mut(), 1.0, inverse.rest.view(), product(below, n.view()).view());
        restore_symmetric(out, self.factor.multipliers(node));
    }

    /// Complete a front of Γ^-1.
    fn fill(&self, node: &Node, layer: &mut Quarters) {
        let (own, below) = self.panels.of(node);
        layer.own.assign(&own);
        layer.below.assign(&below);
        layer.right.assign(&below.t());
    }
}

/// The panels of Y once each node's own columns are taken out of its rows, as they are in Γ.
pub fn tangent(tree: &Tree, factor: &Cholesky, middle: Middle) -> Panels {
    let mut panels = Panels::zeros(tree);
    let to_panels = Pieces::new(&mut panels.0);
    walk::upward(tree, 1, Twigs::Visit, &|index, front| {
        let node = &tree.nodes[index];
        match middle {
            Middle::Blocks(blocks) => front.gather(tree, index, Some(blocks)),
            Middle::Diagonal(entries) => {
                let (mut own, columns) = (front.layer(0).own, &tree.order[node.columns.clone()]);
                own.diag_mut()
                    .iter_mut()
                    .zip(columns)
                    .for_each(|(entry, &column)| *entry += entries[column as usize]);
            }
        }
        let mut layer = front.layer(0);
        decouple(&mut layer, factor.multipliers(node), factor.multipliers(node));
        Panels::store(&to_panels, node, layer.own.view(), layer.below.view());
    });
    panels
}

/// Walk down, and hand each unit its block from the first layer.
fn blocks_of(tree: &Tree, n_layers: usize, complete: impl Fn(&Node, &mut Front) + Sync) -> Vec<f64> {
    let mut blocks = vec![0.0; tree.elements.units.n_entries()];
    let to_blocks = Pieces::new(&mut blocks);
    walk::downward(tree, n_layers, Twigs::Visit, &|index, front| {
        complete(&tree.nodes[index], front);
        front.spread(tree, index, &to_blocks);
    });
    blocks
}

/// Multiply by [I, 0; -left, I] from the left and its like from the right, except in the quarter `right`.
fn decouple(layer: &mut Quarters, left: ArrayView2<f64>, right: ArrayView2<f64>) {
    add_scaled_product(layer.below.view_mut(), -1.0, left, layer.own.view());
    add_scaled_product(layer.rest.view_mut(), -1.0, left, layer.right.view());
    add_scaled_product(layer.rest.view_mut(), -1.0, layer.below.view(), right.t());
}

/// The adjoint of `decouple`, which also leaves the quarter `right` alone.
fn restore(layer: &mut Quarters, left: ArrayView2<f64>, right: ArrayView2<f64>) {
    add_scaled_product(layer.own.view_mut(), -1.0, layer.right.view(), right);
    add_scaled_product(layer.below.view_mut(), -1.0, layer.rest.view(), right);
    add_scaled_product(layer.own.view_mut(), -1.0, left.t(), layer.below.view());
}

fn restore_symmetric(layer: &mut Quarters, multipliers: ArrayView2<f64>) {
    layer.right.assign(&layer.below.t());
    restore(layer, multipliers, multipliers);
    layer.right.assign(&layer.below.t());
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;
    use crate::linalg::blocks::Partition;
    use crate::testing::{assert_close, blocks_of as dense_blocks, matrix, projection_on, sparse};

    /// Three crossed effects with a few empty rows and a dense column. One core is wider than a node may be.
    fn crossed(n: usize, levels: [usize; 3]) -> Array2<f64> {
        let (noise, width) = (matrix(n, 4, 5), levels.iter().sum::<usize>() + 1);
        let mut columns = Array2::zeros((n, width));
        for row in (0..n).filter(|row| row % 50 != 7) {
            let mut start = 0;
            for (factor, count) in levels.into_iter().enumerate() {
                columns[[row, start + (noise[[row, factor]].abs() * 1e6) as usize % count]] = 0.05;
                start += count;
            }
            columns[[row, width - 1]] = 0.02 * noise[[row, 3]];
        }
        columns
    }

    #[test]
    fn products_match_dense_projections_with_and_without_clusters() {
        let small = [(60, [20, 5, 3], 1), (60, [20, 5, 3], 3)];
        for (n, levels, size) in small.into_iter().chain([(900, [150, 140, 130], 2), (900, [30, 40, 5], 1)]) {
            let (columns, units) =
                (crossed(n, levels), Partition::from_sizes(std::iter::repeat_n(size, n / size)));
            let sparse = sparse(&columns);
            let tree = Tree::new(&sparse.view(), units.clone(), 1);
            assert!(levels[0] != 30 || tree.nodes.iter().any(|node| node.is_twig));
            let noise = matrix(n, n, 2);
            let blocks = dense_blocks(&units, &(&noise + &noise.t()));
            let s = units.apply(&blocks, units.all(), Array2::eye(n).view());
            let mut penalty = vec![0.0; columns.ncols()];
            let whole = Inverse::new(&tree, Cholesky::new(&tree, &penalty));
            penalty[..levels[0]].fill(f64::INFINITY);
            let part = Inverse::new(&tree, Cholesky::new(&tree, &penalty));
            let (h, h_part) =
                (projection_on(columns.view()), projection_on(columns.slice(ndarray::s![.., levels[0]..])));
            let times =
                |a: &Array2<f64>, b: &Array2<f64>| product(product(a.view(), s.view()).view(), b.view());
            assert_close(&whole.leverage, &dense_blocks(&units, &h));
            assert_close(
                &whole.sandwich(&tree, Middle::Blocks(&blocks)),
                &dense_blocks(&units, &times(&h, &h)),
            );
            assert_close(&whole.triple(&tree, &blocks), &dense_blocks(&units, &times(&times(&h, &h), &h)));
            assert_close(&part.mixed(&tree, &blocks, &whole), &dense_blocks(&units, &times(&h_part, &h)));
            let sums = columns.t().dot(&noise.slice(ndarray::s![.., ..3]));
            let fitted = columns.dot(&whole.factor.solve(&tree, sums.view()));
            assert_close(&fitted, &h.dot(&noise.slice(ndarray::s![.., ..3])));
            let forms = whole.factor.quadratic_forms(&tree, &sparse.view());
            assert_close(&forms, h.diag());
        }
    }
}
