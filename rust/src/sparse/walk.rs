//! Visiting the fronts of a tree, children first or parents first.
//!
//! A front may have several layers, each a matrix of its own. Children are added to their parent in one fixed
//! order, so the threads change no bit.

use std::marker::PhantomData;
use std::ops::Range;

use ndarray::{ArrayViewMut2, Axis};
use rayon::prelude::*;

use super::tree::Tree;
use crate::watch;

/// The least work that is worth a task of its own.
const TASK_WORK: f64 = 1e5;
/// Entries of finished fronts that may wait for their parent.
const MOST_WAITING: usize = 1 << 19;

pub struct Front {
    size: usize,
    width: usize,
    values: Vec<f64>,
}

/// A layer of a front, cut after the node's own columns.
pub struct Quarters<'a> {
    pub own: ArrayViewMut2<'a, f64>,
    pub right: ArrayViewMut2<'a, f64>,
    pub below: ArrayViewMut2<'a, f64>,
    pub rest: ArrayViewMut2<'a, f64>,
}

impl Front {
    fn zeros(tree: &Tree, node: usize, n_layers: usize) -> Self {
        let (size, width) = (tree.nodes[node].size(), tree.nodes[node].width());
        Self { size, width, values: vec![0.0; n_layers * size * size] }
    }

    pub fn layer(&mut self, layer: usize) -> Quarters<'_> {
        self.layers::<1>(layer).into_iter().next().expect("one layer")
    }

    pub fn layers<const N: usize>(&mut self, first: usize) -> [Quarters<'_>; N] {
        let (size, width) = (self.size, self.width);
        let mut layers = self.values.chunks_mut(size * size).skip(first);
        std::array::from_fn(|_| {
            let whole = ArrayViewMut2::from_shape((size, size), layers.next().expect("so many layers"));
            let (top, bottom) = whole.expect("a square").split_at(Axis(0), width);
            let ((own, right), (below, rest)) =
                (top.split_at(Axis(1), width), bottom.split_at(Axis(1), width));
            Quarters { own, right, below, rest }
        })
    }

    /// The first layer, uncut.
    pub fn whole(&mut self) -> ArrayViewMut2<'_, f64> {
        ArrayViewMut2::from_shape((self.size, self.size), &mut self.values[..self.size.pow(2)])
            .expect("a square")
    }

    /// Add X'SX over the node's units to the first layer. Without `blocks`, S is the identity.
    pub fn gather(&mut self, tree: &Tree, node: usize, blocks: Option<&[f64]>) {
        for element in tree.nodes[node].elements.clone() {
            let (places, block) =
                (tree.elements.columns(element), blocks.map(|all| &all[tree.elements.block(element)]));
            tree.elements.gram(element, block, |a, b, entry| {
                self.values[places[a] as usize * self.size + places[b] as usize] += entry;
            });
        }
    }

    /// Write the blocks of X Y X' of the node's units, where Y is the first layer.
    pub fn spread(&self, tree: &Tree, node: usize, blocks: &Pieces) {
        for element in tree.nodes[node].elements.clone() {
            let places = tree.elements.columns(element);
            let middle =
                |a: usize, b: usize| self.values[places[a] as usize * self.size + places[b] as usize];
            // SAFETY: a unit belongs to one node, and a walk visits each node once.
            tree.elements.spread(element, middle, unsafe { blocks.piece(tree.elements.block(element)) });
        }
    }

    fn add_child(&mut self, child: &Self, places: &[u32]) {
        for (layer, from) in
            self.values.chunks_mut(self.size.pow(2)).zip(child.values.chunks(child.size.pow(2)))
        {
            for (from, &place) in from.chunks(child.size).skip(child.width).zip(places) {
                let row = &mut layer[place as usize * self.size..][..self.size];
                from[child.width..]
                    .iter()
                    .zip(places)
                    .for_each(|(entry, &place)| row[place as usize] += entry);
            }
        }
    }

    fn copy_parent(&mut self, parent: &Self, places: &[u32]) {
        for (layer, from) in
            self.values.chunks_mut(self.size.pow(2)).zip(parent.values.chunks(parent.size.pow(2)))
        {
            for (row, &place) in layer.chunks_mut(self.size).skip(self.width).zip(places) {
                let from = &from[place as usize * parent.size..][..parent.size];
                row[self.width..]
                    .iter_mut()
                    .zip(places)
                    .for_each(|(entry, &place)| *entry = from[place as usize]);
            }
        }
    }
}

/// A vector whose separate pieces are written by the nodes of a walk.
pub struct Pieces<'a> {
    start: *mut f64,
    length: usize,
    borrow: PhantomData<&'a mut [f64]>,
}

// SAFETY: `piece` is the only access, and its callers keep the pieces apart.
unsafe impl Sync for Pieces<'_> {}

impl<'a> Pieces<'a> {
    pub fn new(values: &'a mut [f64]) -> Self {
        Self { start: values.as_mut_ptr(), length: values.len(), borrow: PhantomData }
    }

    /// # Safety
    /// No two pieces that are alive at one time may overlap.
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn piece(&self, range: Range<usize>) -> &mut [f64] {
        assert!(range.start <= range.end && range.end <= self.length);
        // SAFETY: the range lies in the borrowed vector, and the caller excludes overlaps.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(range.start), range.len()) }
    }
}

type Visit<'a> = &'a (dyn Fn(usize, &mut Front) + Sync);

/// Whether a walk visits the twigs, or leaves them to the visit of their parent.
#[derive(Clone, Copy, PartialEq)]
pub enum Twigs {
    Visit,
    Skip,
}

/// The children of a node that a walk visits, but for the last, which is never a twig.
fn side_branches(tree: &Tree, node: usize, twigs: Twigs) -> Vec<u32> {
    let others = tree.children(node).split_last().map_or(&[][..], |(_, others)| others);
    others
        .iter()
        .copied()
        .filter(|&child| twigs == Twigs::Visit || !tree.nodes[child as usize].is_twig)
        .collect()
}

/// Call `visit` on each front once it holds the sum of what its children left in their `rest`.
pub fn upward(tree: &Tree, n_layers: usize, twigs: Twigs, visit: Visit) {
    in_tasks(tree, tree.roots()).for_each(|&root| drop(climb(tree, root as usize, n_layers, twigs, visit)));
}

/// Call `visit` on each front once its `rest` holds those entries of its parent.
pub fn downward(tree: &Tree, n_layers: usize, twigs: Twigs, visit: Visit) {
    in_tasks(tree, tree.roots()).for_each(|&root| descend(tree, root as usize, None, n_layers, twigs, visit));
}

fn in_tasks<'a>(tree: &Tree, nodes: &'a [u32]) -> impl IndexedParallelIterator<Item = &'a u32> {
    let work: f64 = nodes.iter().map(|&node| tree.nodes[node as usize].work).sum();
    nodes.par_iter().with_min_len((TASK_WORK * nodes.len() as f64 / work.max(1.0)) as usize + 1)
}

/// The chain of last children is a loop, so the recursion is no deeper than the logarithm of the columns.
fn climb(tree: &Tree, top: usize, n_layers: usize, twigs: Twigs, visit: Visit) -> Front {
    let mut node = top;
    while let Some(&child) = tree.children(node).last() {
        node = child as usize;
    }
    let mut front = Front::zeros(tree, node, n_layers);
    loop {
        if watch::stopped() {
            return Front::zeros(tree, top, n_layers);
        }
        let branches = side_branches(tree, node, twigs);
        let mut others = &branches[..];
        while !others.is_empty() {
            let mut waiting = 0;
            let fits = |&&child: &&u32| {
                waiting += tree.nodes[child as usize].size().pow(2);
                waiting <= MOST_WAITING
            };
            let count = others.iter().take_while(fits).count().max(2).min(others.len());
            let batch = others.split_off(..count).expect("no more than there are");
            let fronts: Vec<_> = in_tasks(tree, batch)
                .map(|&child| climb(tree, child as usize, n_layers, twigs, visit))
                .collect();
            fronts
                .iter()
                .zip(batch)
                .for_each(|(child, &index)| front.add_child(child, tree.places(index as usize)));
        }
        visit(node, &mut front);
        let Some(parent) = tree.nodes[node].parent.filter(|_| node != top) else {
            return front;
        };
        let child = std::mem::replace(&mut front, Front::zeros(tree, parent, n_layers));
        front.add_child(&child, tree.places(node));
        node = parent;
    }
}

fn descend(
    tree: &Tree,
    mut node: usize,
    parent: Option<&Front>,
    n_layers: usize,
    twigs: Twigs,
    visit: Visit,
) {
    let mut front = Front::zeros(tree, node, n_layers);
    parent.inspect(|parent| front.copy_parent(parent, tree.places(node)));
    while !watch::stopped() {
        visit(node, &mut front);
        let Some(&last) = tree.children(node).last() else {
            return;
        };
        in_tasks(tree, &side_branches(tree, node, twigs))
            .for_each(|&child| descend(tree, child as usize, Some(&front), n_layers, twigs, visit));
        node = last as usize;
        let parent = std::mem::replace(&mut front, Front::zeros(tree, node, n_layers));
        front.copy_parent(&parent, tree.places(node));
    }
}
