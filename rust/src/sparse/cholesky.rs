//! The numeric factorisation of Γ = X'X + diag(penalty), and solves with it.
//!
//! The columns of X have length at most one. A column whose pivot vanishes is skipped, which gives a
//! generalised inverse; X times any such inverse times X' is the same projection.

use std::array::from_fn;

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use super::tree::{Node, Tree, inverted};
use super::twigs;
use super::walk::{self, Pieces, Twigs};
use crate::linalg::dense::{add_multiple, add_scaled_product, dot, product};
use crate::linalg::matrices::{Csr, OwnedCsr};
use crate::watch;

/// Pivots of unpenalised columns below this are zero.
const NULL_PIVOT: f64 = 1e-9;
/// The right-hand sides that share a pass over the factor.
pub const STRIP: usize = 16;

/// One matrix of the shape of each node's panel.
pub struct Panels(pub Vec<f64>);

impl Panels {
    pub fn zeros(tree: &Tree) -> Self {
        Self(vec![0.0; tree.n_entries()])
    }

    /// The square on the node's own columns, and the rows below it.
    pub fn of(&self, node: &Node) -> (ArrayView2<'_, f64>, ArrayView2<'_, f64>) {
        let panel = ArrayView2::from_shape((node.size(), node.width()), &self.0[node.panel()]);
        panel.expect("sized so").split_at(Axis(0), node.width())
    }

    /// Only the visit of `node` in a walk, or of its parent if it is a twig, may call this.
    pub(super) fn store(pieces: &Pieces, node: &Node, own: ArrayView2<f64>, below: ArrayView2<f64>) {
        // SAFETY: the panels of different nodes do not overlap, and a walk visits each node once.
        let panel = unsafe { pieces.piece(node.panel()) };
        let panel = ArrayViewMut2::from_shape((node.size(), node.width()), panel).expect("sized so");
        let (mut top, mut bottom) = panel.split_at(Axis(0), node.width());
        top.assign(&own);
        bottom.assign(&below);
    }
}

/// With a node's front cut into Γ11, Γ21 and Γ22, its panel holds R over B, where R'R is the inverse of Γ11
/// and B = Γ21 R'R. The node leaves Γ22 - B Γ21' to its parent.
pub struct Cholesky {
    pub panels: Panels,
    /// The squared length that each column keeps given the earlier ones, in the order of elimination.
    pub pivots: Vec<f64>,
}

impl Cholesky {
    /// An infinite penalty leaves its column out. `penalty` is empty if there is none.
    pub fn new(tree: &Tree, penalty: &[f64]) -> Self {
        let (mut panels, mut pivots) = (Panels::zeros(tree), vec![0.0; tree.order.len()]);
        let (to_panels, to_pivots) = (Pieces::new(&mut panels.0), Pieces::new(&mut pivots));
        let eliminate = |index: usize, own: ArrayView2<f64>, below: ArrayView2<f64>| {
            let node = &tree.nodes[index];
            let penalty =
                |j: usize| penalty.get(tree.order[node.columns.start + j] as usize).copied().unwrap_or(0.0);
            // SAFETY: a column belongs to one node, and each node is eliminated once.
            let root = inverse_root(own, penalty, unsafe { to_pivots.piece(node.columns.clone()) });
            let lower = product(below, root.t());
            Panels::store(&to_panels, node, root.view(), product(lower.view(), root.view()).view());
            lower
        };
        walk::upward(tree, 1, Twigs::Skip, &|index, front| {
            twigs::eliminate(tree, index, front.whole(), |twig, panel| {
                let (own, below) = panel.view().split_at(Axis(0), panel.ncols());
                eliminate(twig, own, below)
            });
            front.gather(tree, index, None);
            let front = front.layer(0);
            let lower = eliminate(index, front.own.view(), front.below.view());
            add_scaled_product(front.rest, -1.0, lower.view(), lower.t());
        });
        Self { panels, pivots }
    }

    /// The inverse of Γ11, the front's square on the node's own columns.
    pub fn inverse(&self, node: &Node) -> Array2<f64> {
        let (root, _) = self.panels.of(node);
        product(root.t(), root)
    }

    /// B = Γ21 Γ11^-1, with a row for each later column of the front.
    pub fn multipliers(&self, node: &Node) -> ArrayView2<'_, f64> {
        self.panels.of(node).1
    }

    /// The inverse of Γ times `sums`, which has one row per column of X.
    pub fn solve(&self, tree: &Tree, sums: ArrayView2<f64>) -> Array2<f64> {
        if sums.ncols() < STRIP { self.solve_in::<1>(tree, sums) } else { self.solve_in::<STRIP>(tree, sums) }
    }

    /// The same, `N` columns at a time.
    fn solve_in<const N: usize>(&self, tree: &Tree, sums: ArrayView2<f64>) -> Array2<f64> {
        let mut out = Array2::zeros(sums.dim());
        let strips =
            out.axis_chunks_iter_mut(Axis(1), N).into_par_iter().zip(sums.axis_chunks_iter(Axis(1), N));
        strips.filter(|_| !watch::stopped()).for_each(|(mut out, sums)| {
            let line = |&column: &u32| from_fn(|k| sums.get([column as usize, k]).copied().unwrap_or(0.0));
            let mut values: Vec<[f64; N]> = tree.order.iter().map(line).collect();
            self.solve_by_step(tree, &mut values);
            for (&column, line) in tree.order.iter().zip(values) {
                (0..out.ncols()).for_each(|k| out[[column as usize, k]] = line[k]);
            }
        });
        out
    }

    /// Multiply by the inverse of Γ in place, where the rows are in the order of elimination.
    pub fn solve_by_step<const N: usize>(&self, tree: &Tree, values: &mut [[f64; N]]) {
        (0..tree.nodes.len()).for_each(|node| self.eliminate(tree, node, values));
        (0..tree.nodes.len()).rev().for_each(|node| self.substitute(tree, node, values));
    }

    /// u'Γ^-1 u for each row u of a sparse matrix.
    pub fn quadratic_forms(&self, tree: &Tree, rows: &Csr) -> Vec<f64> {
        let steps = inverted(&tree.order);
        let form = |paths: &mut Paths, row: usize| {
            let mut form = 0.0;
            paths.whiten(self, rows.row(row).take_while(|_| !watch::stopped()), |_, own| {
                form += dot(own, own)
            });
            form
        };
        (0..rows.n_rows()).into_par_iter().map_init(|| Paths::new(tree, &steps), form).collect()
    }

    /// The forward substitution as two sparse matrices by step, each transposed.
    ///
    /// With t = u - B t, where B is strictly lower triangular, u'Γ^-1 u is the squared length of R t.
    pub fn forward(&self, tree: &Tree) -> [OwnedCsr; 2] {
        let columns = || {
            let nodes = tree.nodes.iter().enumerate();
            nodes.flat_map(|(index, node)| {
                (0..node.width()).map(move |k| (index, node, self.panels.of(node), k))
            })
        };
        let below = columns().map(|(index, _, (_, below), k)| {
            tree.rows(index).iter().enumerate().map(move |(row, &step)| (step as usize, below[[row, k]]))
        });
        let roots = columns().map(|(_, node, (root, _), k)| {
            (k..node.width()).map(move |row| (node.columns.start + row, root[[row, k]]))
        });
        [OwnedCsr::of(tree.order.len(), below), OwnedCsr::of(tree.order.len(), roots)]
    }

    /// Subtract B times the node's own values from those of its rows, and multiply its own by R.
    fn eliminate<const N: usize>(&self, tree: &Tree, index: usize, values: &mut [[f64; N]]) {
        let node = &tree.nodes[index];
        let (width, (root, multipliers)) =
            (node.width(), self.panels.0[node.panel()].split_at(node.width().pow(2)));
        let (own, later) = values[node.columns.start..].split_at_mut(width);
        if own.as_flattened().iter().all(|&value| value == 0.0) {
            return;
        }
        for (row, &step) in multipliers.chunks_exact(width).zip(tree.rows(index)) {
            add_multiple(&mut later[step as usize - node.columns.end], -1.0, &combination(row, own));
        }
        (0..width).rev().for_each(|j| own[j] = combination(&root[j * width..][..=j], &own[..=j]));
    }

    /// The transpose of `eliminate`.
    fn substitute<const N: usize>(&self, tree: &Tree, index: usize, values: &mut [[f64; N]]) {
        let node = &tree.nodes[index];
        let (width, (root, multipliers)) =
            (node.width(), self.panels.0[node.panel()].split_at(node.width().pow(2)));
        let (own, later) = values[node.columns.start..].split_at_mut(width);
        for j in 0..width {
            let value = std::mem::replace(&mut own[j], [0.0; N]);
            own.iter_mut().zip(&root[j * width..][..=j]).for_each(|(own, &x)| add_multiple(own, x, &value));
        }
        for (row, &step) in multipliers.chunks_exact(width).zip(tree.rows(index)) {
            let value = later[step as usize - node.columns.end];
            own.iter_mut().zip(row).for_each(|(own, &x)| add_multiple(own, -x, &value));
        }
    }
}

/// The sum of `rows`, each times its factor.
#[inline(always)]
fn combination<const N: usize>(factors: &[f64], rows: &[[f64; N]]) -> [f64; N] {
    if N == 1 {
        return [dot(factors, rows.as_flattened()); N];
    }
    let mut sum = [0.0; N];
    factors.iter().zip(rows).for_each(|(&factor, row)| add_multiple(&mut sum, factor, row));
    sum
}

/// Work space for the forward substitution of a sparse vector, which visits only the nodes above its entries.
pub struct Paths<'a> {
    tree: &'a Tree,
    /// The step of each column.
    steps: &'a [u32],
    values: Vec<[f64; 1]>,
    is_reached: Vec<bool>,
    reached: Vec<usize>,
}

impl<'a> Paths<'a> {
    pub fn new(tree: &'a Tree, steps: &'a [u32]) -> Self {
        let (values, is_reached) = (vec![[0.0]; steps.len()], vec![false; tree.nodes.len()]);
        Self { tree, steps, values, is_reached, reached: Vec::new() }
    }

    /// For Γ = L L' and a vector u with these entries, call `visit` with each node and its part of L^-1 u.
    pub fn whiten(
        &mut self,
        factor: &Cholesky,
        entries: impl Iterator<Item = (usize, f64)>,
        mut visit: impl FnMut(usize, &[f64]),
    ) {
        let nodes = &self.tree.nodes;
        for (step, value) in entries.map(|(column, value)| (self.steps[column] as usize, value)) {
            self.values[step] = [value];
            let mut node = Some(nodes.partition_point(|node| node.columns.end <= step));
            while let Some(index) =
                node.filter(|&index| !std::mem::replace(&mut self.is_reached[index], true))
            {
                self.reached.push(index);
                node = nodes[index].parent;
            }
        }
        self.reached.sort_unstable();
        for node in self.reached.drain(..) {
            factor.eliminate(self.tree, node, &mut self.values);
            let own = self.values[nodes[node].columns.clone()].as_flattened_mut();
            visit(node, own);
            own.fill(0.0);
            self.is_reached[node] = false;
        }
    }
}

/// The inverse of the Cholesky factor of `matrix` plus its penalties, with zeros for the skipped columns.
fn inverse_root(matrix: ArrayView2<f64>, penalty: impl Fn(usize) -> f64, pivots: &mut [f64]) -> Array2<f64> {
    let mut root = Array2::<f64>::zeros(matrix.dim());
    for j in 0..matrix.nrows() {
        let (earlier, mut rest) = root.view_mut().split_at(Axis(0), j);
        let (earlier, mut row) = (earlier.slice(s![.., ..j]), rest.row_mut(0));
        pivots[j] = matrix[[j, j]] + penalty(j);
        for known in earlier.rows() {
            let entry = known.dot(&matrix.slice(s![j, ..j]));
            pivots[j] -= entry * entry;
            row.slice_mut(s![..j]).scaled_add(-entry, &known);
        }
        row[j] = 1.0;
        // With any penalty on, the unpenalised columns are independent and a small pivot is real.
        let is_null = pivots[j] <= if penalty(j) > 0.0 { 0.0 } else { NULL_PIVOT };
        row *= if is_null { 0.0 } else { pivots[j].sqrt().recip() };
    }
    root
}
