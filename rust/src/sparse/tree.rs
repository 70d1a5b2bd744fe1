//! The symbolic factorisation: which columns are eliminated together, and which later ones they touch.

use std::ops::Range;

use super::elements::Elements;
use super::ordering::{Incidence, NONE};
use crate::linalg::blocks::Partition;
use crate::linalg::lists::Lists;
use crate::linalg::matrices::Csr;
use crate::watch;

/// Wider nodes are cut, so that nearly all work is in matrix products.
const MOST_COLUMNS: usize = 128;
/// A node may store one zero in this many entries, to take in its parent.
const ENTRIES_PER_ZERO: usize = 5;
/// A twig has at most so many columns and at least so many rows, and touches a third of its parent's front.
const TWIG_SHAPE: (usize, usize) = (8, 24);

/// A run of columns that are eliminated together. Columns are numbered by their *step* in the elimination.
///
/// Its front is a dense square on its own columns and then its `rows`, the later columns that they touch.
pub struct Node {
    pub columns: Range<usize>,
    rows: Range<usize>,
    pub parent: Option<usize>,
    pub elements: Range<usize>,
    /// Where its panel starts: the front's first columns, row by row.
    pub panel: usize,
    /// Roughly the operations of one pass over its subtree.
    pub work: f64,
    /// Whether it is a leaf that can work on its parent's front, as `twigs` explains.
    pub is_twig: bool,
}

impl Node {
    pub fn width(&self) -> usize {
        self.columns.len()
    }

    pub fn size(&self) -> usize {
        self.columns.len() + self.rows.len()
    }

    pub fn panel(&self) -> Range<usize> {
        self.panel..self.panel + self.size() * self.width()
    }
}

pub struct Tree {
    /// The column of each step.
    pub order: Vec<u32>,
    /// So many of the last columns are dense. They are eliminated last.
    pub n_dense: usize,
    /// Children come before their parents.
    pub nodes: Vec<Node>,
    rows: Vec<u32>,
    /// Each row's place in the parent's front.
    places: Vec<u32>,
    /// By node, with the roots in a last list.
    children: Lists,
    /// Their columns are places in the front of the node that holds them.
    pub elements: Elements,
}

impl Tree {
    /// The last `n_dense` columns of `matrix` are eliminated last.
    pub fn new(matrix: &Csr, units: Partition, n_dense: usize) -> Self {
        let incidence = Incidence::new(matrix, &units);
        let (order, parents) = incidence.postordered(&incidence.fill_reducing_order(n_dense));
        let steps = inverted(&order);
        let first_step = |unit| incidence.columns(unit).iter().map(|&column| steps[column as usize]).min();
        let first_steps: Vec<_> =
            units.all().map(|unit| first_step(unit).unwrap_or(order.len() as u32)).collect();
        let starting = Lists::grouped(order.len() + 1, || {
            (0..).zip(&first_steps).map(|(unit, &step)| (step as usize, unit))
        });
        let touched = |step: usize| {
            let columns = starting.of(step).iter().flat_map(|&unit| incidence.columns(unit as usize));
            columns.map(|&column| steps[column as usize])
        };

        let (mut nodes, mut rows, mut unit_order, mut panel) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (run, later) in runs(&parents, touched) {
            for start in run.clone().step_by(MOST_COLUMNS) {
                let (columns, first_row, first_element) =
                    (start..run.end.min(start + MOST_COLUMNS), rows.len(), unit_order.len());
                rows.extend((columns.end as u32..run.end as u32).chain(later.iter().copied()));
                columns.clone().for_each(|step| unit_order.extend(starting.of(step)));
                let elements = first_element..unit_order.len();
                let node = Node {
                    columns,
                    rows: first_row..rows.len(),
                    parent: None,
                    elements,
                    panel,
                    work: 0.0,
                    is_twig: false,
                };
                panel = node.panel().end;
                nodes.push(node);
            }
        }
        let node_of: Vec<_> = nodes
            .iter()
            .enumerate()
            .flat_map(|(index, node)| node.columns.clone().map(move |_| index))
            .collect();
        nodes.iter_mut().for_each(|node| {
            node.parent = rows[node.rows.clone()].first().map(|&step| node_of[step as usize])
        });
        let n_nodes = nodes.len();
        let children = Lists::grouped(n_nodes + 1, || {
            (0..).zip(&nodes).map(|(index, node)| (node.parent.unwrap_or(n_nodes), index))
        });
        let elements = Elements::new(matrix, units.clone(), unit_order);
        let mut tree = Self { order, n_dense, nodes, places: vec![0; rows.len()], rows, children, elements };
        tree.link(&steps);
        tree
    }

    /// Turn the columns of each node's children and elements into places in its front.
    fn link(&mut self, steps: &[u32]) {
        let mut place_of = vec![0; steps.len()];
        for index in 0..self.nodes.len() {
            (0..).zip(self.steps(index)).for_each(|(place, step)| place_of[step] = place);
            let node = &self.nodes[index];
            let own = self.elements.columns_mut(node.elements.clone());
            let mut work = (100 + 4 * own.len() + node.size().pow(2) * (4 + node.width()) / 8) as f64;
            own.iter_mut().for_each(|column| *column = place_of[steps[*column as usize] as usize]);
            for child in self.children.of(index).iter().map(|&child| &self.nodes[child as usize]) {
                child.rows.clone().for_each(|row| self.places[row] = place_of[self.rows[row] as usize]);
                work += child.work;
            }
            let size = node.size();
            self.nodes[index].work = work;
            for &child in self.children.of(index).iter().rev().skip(1) {
                let is_leaf = self.children.of(child as usize).is_empty();
                let child = &mut self.nodes[child as usize];
                let is_tall = child.rows.len() >= TWIG_SHAPE.1.max(size / 3);
                child.is_twig = is_leaf && is_tall && child.width() <= TWIG_SHAPE.0;
            }
        }
    }

    pub fn rows(&self, node: usize) -> &[u32] {
        &self.rows[self.nodes[node].rows.clone()]
    }

    /// The steps of a node's whole front.
    pub fn steps(&self, node: usize) -> impl Iterator<Item = usize> {
        self.nodes[node].columns.clone().chain(self.rows(node).iter().map(|&step| step as usize))
    }

    pub fn places(&self, node: usize) -> &[u32] {
        &self.places[self.nodes[node].rows.clone()]
    }

    /// The last has the most columns under it.
    pub fn children(&self, node: usize) -> &[u32] {
        self.children.of(node)
    }

    pub fn roots(&self) -> &[u32] {
        self.children.of(self.nodes.len())
    }

    /// The entries that a forward substitution of each unit on its own visits: those of the nodes above it.
    pub fn row_work(&self) -> f64 {
        let mut above = vec![0.0; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate().rev() {
            above[index] = node.panel().len() as f64 + node.parent.map_or(0.0, |parent| above[parent]);
        }
        self.nodes.iter().zip(above).map(|(node, above)| node.elements.len() as f64 * above).sum()
    }

    /// The entries of all panels.
    pub fn n_entries(&self) -> usize {
        self.nodes.last().map_or(0, |node| node.panel().end)
    }
}

pub fn inverted(order: &[u32]) -> Vec<u32> {
    let mut steps = vec![0; order.len()];
    (0..).zip(order).for_each(|(step, &column)| steps[column as usize] = step);
    steps
}

/// Cut the steps into runs that touch nearly the same later steps, which are returned sorted.
///
/// `touched(step)` gives the steps of the units whose first column it eliminates.
fn runs<I: Iterator<Item = u32>>(
    parents: &[u32],
    touched: impl Fn(usize) -> I,
) -> Vec<(Range<usize>, Vec<u32>)> {
    let mut runs: Vec<(Range<usize>, Vec<u32>)> = Vec::new();
    // The finished runs that end in a child of each step, and the last run whose front holds each step.
    let (mut waiting, mut holder) =
        (vec![Vec::<usize>::new(); parents.len()], vec![usize::MAX; parents.len()]);
    let (mut seen, mut n_zeros) = (vec![NONE; parents.len()], 0);
    for step in 0..parents.len() {
        let follows_child = step > 0 && parents[step - 1] as usize == step;
        let from_children = waiting[step].iter().flat_map(|&run| runs[run].1.iter().copied());
        let mut later: Vec<u32> = (from_children.chain(touched(step)))
            .filter(|&other| {
                other as usize > step
                    && std::mem::replace(&mut seen[other as usize], step as u32) != step as u32
            })
            .collect();
        let current = runs.len().wrapping_sub(1);
        if let Some((run, front)) = runs.last_mut() {
            if follows_child {
                later.retain(|&other| holder[other as usize] != current);
                let (zeros, size) = (n_zeros + later.len() * run.len(), front.len() + later.len());
                if ENTRIES_PER_ZERO * zeros <= (run.len() + 1) * (size - run.len() / 2) || watch::stopped() {
                    later.iter().for_each(|&other| holder[other as usize] = current);
                    front.append(&mut later);
                    (run.end, n_zeros) = (step + 1, zeros);
                    continue;
                }
                later.extend(front.iter().filter(|&&other| other as usize > step));
            } else if parents[step - 1] != NONE {
                waiting[parents[step - 1] as usize].push(current);
            }
        }
        later.push(step as u32);
        later.iter().for_each(|&other| holder[other as usize] = runs.len());
        runs.push((step..step + 1, later));
        n_zeros = 0;
    }
    for (run, front) in &mut runs {
        front.retain(|&other| other as usize >= run.end);
        front.sort_unstable();
    }
    runs
}
