//! The numeric factorisation of A = X'X + diag(penalty), and solves with it.
//!
//! The columns of X have length at most one. A column whose pivot vanishes is skipped, which gives a
//! generalised inverse; X times any such inverse times X' is the same projection.

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use super::tree::{Node, Tree, inverted};
use super::walk::{self, Pieces};
use crate::linalg::dense::{add_multiple, add_scaled_product, dot, product};
use crate::linalg::matrices::Csr;
use crate::watch;

/// Pivots of unpenalised columns below this are zero.
const NULL_PIVOT: f64 = 1e-9;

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

    /// Only the visit of `node` in a walk may call this.
    pub(super) fn store(pieces: &Pieces, node: &Node, own: ArrayView2<f64>, below: ArrayView2<f64>) {
        // SAFETY: the panels of different nodes do not overlap, and a walk visits each node once.
        let panel = unsafe { pieces.piece(node.panel()) };
        let panel = ArrayViewMut2::from_shape((node.size(), node.width()), panel).expect("sized so");
        let (mut top, mut bottom) = panel.split_at(Axis(0), node.width());
        top.assign(&own);
        bottom.assign(&below);
    }
}

/// With a node's front cut into A11, A21 and A22, its panel holds R over B, where R'R is the inverse N of A11
/// and B = A21 N. The node leaves A22 - B A21' to its parent.
pub struct Cholesky {
    pub panels: Panels,
    /// By step.
    pub pivots: Vec<f64>,
}

impl Cholesky {
    /// An infinite penalty leaves its column out. `penalty` is empty if there is none.
    pub fn new(tree: &Tree, penalty: &[f64]) -> Self {
        let (mut panels, mut pivots) = (Panels::zeros(tree), vec![0.0; tree.order.len()]);
        let (to_panels, to_pivots) = (Pieces::new(&mut panels.0), Pieces::new(&mut pivots));
        walk::upward(tree, 1, &|index, front| {
            let node = &tree.nodes[index];
            front.gather(tree, index, None);
            let front = front.layer(0);
            let penalty =
                |j: usize| penalty.get(tree.order[node.columns.start + j] as usize).copied().unwrap_or(0.0);
            // SAFETY: a column belongs to one node, and a walk visits each node once.
            let root = inverse_root(front.own, penalty, unsafe { to_pivots.piece(node.columns.clone()) });
            let lower = product(front.below.view(), root.t());
            add_scaled_product(front.rest, -1.0, lower.view(), lower.t());
            Panels::store(&to_panels, node, root.view(), product(lower.view(), root.view()).view());
        });
        Self { panels, pivots }
    }

    /// N.
    pub fn inverse(&self, node: &Node) -> Array2<f64> {
        let (root, _) = self.panels.of(node);
        product(root.t(), root)
    }

    /// B.
    pub fn multipliers(&self, node: &Node) -> ArrayView2<'_, f64> {
        self.panels.of(node).1
    }

    /// The inverse of A times `sums`, which has one row per column of X.
    pub fn solve(&self, tree: &Tree, sums: ArrayView2<f64>) -> Array2<f64> {
        let mut out = Array2::zeros((sums.ncols(), sums.nrows()));
        out.outer_iter_mut().into_par_iter().enumerate().filter(|_| !watch::stopped()).for_each(
            |(index, mut out)| {
                let mut values: Vec<f64> =
                    tree.order.iter().map(|&column| sums[[column as usize, index]]).collect();
                for node in 0..tree.nodes.len() {
                    self.eliminate(tree, node, &mut values);
                }
                (0..tree.nodes.len()).rev().for_each(|node| self.substitute(tree, node, &mut values));
                tree.order.iter().zip(values).for_each(|(&column, value)| out[column as usize] = value);
            },
        );
        out.t().as_standard_layout().into_owned()
    }

    /// u'A^-1 u for each row u of a sparse matrix. It visits only the nodes above the row's entries.
    pub fn quadratic_forms(&self, tree: &Tree, rows: &Csr) -> Vec<f64> {
        let steps = inverted(&tree.order);
        let scratch = || (vec![0.0; steps.len()], vec![usize::MAX; tree.nodes.len()]);
        let form = |(values, reached_by): &mut (Vec<f64>, Vec<usize>), row: usize| {
            let mut reached = Vec::new();
            for (column, value) in rows.row(row).take_while(|_| !watch::stopped()) {
                let step = steps[column] as usize;
                values[step] = value;
                let mut node = Some(tree.nodes.partition_point(|node| node.columns.end <= step));
                while let Some(index) =
                    node.filter(|&index| std::mem::replace(&mut reached_by[index], row) != row)
                {
                    reached.push(index);
                    node = tree.nodes[index].parent;
                }
            }
            reached.sort_unstable();
            let part = |node: usize| {
                self.eliminate(tree, node, values);
                let own = &mut values[tree.nodes[node].columns.clone()];
                own.iter_mut().map(|value| std::mem::take(value).powi(2)).sum::<f64>()
            };
            reached.into_iter().map(part).sum()
        };
        (0..rows.n_rows()).into_par_iter().map_init(scratch, form).collect()
    }

    /// Subtract B times the node's own values from those of its rows, and multiply its own by R.
    fn eliminate(&self, tree: &Tree, index: usize, values: &mut [f64]) {
        let node = &tree.nodes[index];
        let (width, (root, multipliers)) =
            (node.width(), self.panels.0[node.panel()].split_at(node.width().pow(2)));
        let (own, later) = values[node.columns.start..].split_at_mut(width);
        if own.iter().all(|&value| value == 0.0) {
            return;
        }
        for (row, &step) in multipliers.chunks_exact(width).zip(tree.rows(index)) {
            later[step as usize - node.columns.end] -= dot(row, own);
        }
        (0..width).rev().for_each(|j| own[j] = dot(&root[j * width..][..=j], &own[..=j]));
    }

    /// The transpose of `eliminate`.
    fn substitute(&self, tree: &Tree, index: usize, values: &mut [f64]) {
        let node = &tree.nodes[index];
        let (width, (root, multipliers)) =
            (node.width(), self.panels.0[node.panel()].split_at(node.width().pow(2)));
        let (own, later) = values[node.columns.start..].split_at_mut(width);
        for j in 0..width {
            let value = std::mem::take(&mut own[j]);
            add_multiple(&mut own[..=j], value, &root[j * width..][..=j]);
        }
        for (row, &step) in multipliers.chunks_exact(width).zip(tree.rows(index)) {
            add_multiple(own, -later[step as usize - node.columns.end], row);
        }
    }
}

/// The inverse of the Cholesky factor of `matrix` plus its penalties, with zeros for the skipped columns.
fn inverse_root(
    matrix: ArrayViewMut2<f64>,
    penalty: impl Fn(usize) -> f64,
    pivots: &mut [f64],
) -> Array2<f64> {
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
