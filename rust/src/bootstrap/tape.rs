//! The sums and eliminations that `by_front` repeats for every draw, in the order in which it reads them.
//!
//! This list of instructions is the *tape*. It works on *slots*, each of which holds the running sums of one
//! sparse column: one for each variable, and then one for each variable's slope if there are slopes. A column
//! has a slot only from its first unit until it is eliminated, so few slots are in use at one time.

use std::ops::Range;

use ndarray::{ArrayView2, s};

use super::reals::Real;
use crate::design::cells::Merged;
use crate::linalg::dense::product;
use crate::linalg::lists::Lists;
use crate::sparse::cholesky::{Cholesky, Panels};
use crate::sparse::elements::Elements;
use crate::sparse::levels::Levels;
use crate::sparse::ordering::NONE;
use crate::sparse::tree::Tree;

/// A unit's sum in a column is zero if it is below this share of its terms, as for an effect within a cluster.
const CANCELLED: f64 = 1e-11;
/// The most units in a step. Their multipliers must stay in the first-level cache.
pub const BATCH: usize = 32;

/// Add some units' multipliers, times their factors, to the slots. Then eliminate `width` slots from `slot` on.
#[derive(Default)]
pub struct Step {
    pub units: Range<usize>,
    pub sums: Range<usize>,
    /// Where the terms and the targets of the first of those sums start.
    pub first_term: usize,
    pub first_target: usize,
    /// The number of the first column, in the order of elimination.
    pub column: usize,
    pub slot: usize,
    pub width: usize,
    pub rows: Range<usize>,
    pub matrices: Range<usize>,
}

#[derive(Default)]
pub struct Tape<T> {
    pub n_variables: usize,
    /// The sums in a slot: as many as there are variables, or with slopes twice as many.
    pub n_lanes: usize,
    pub n_slots: usize,
    /// The most columns that a step eliminates. So many slots for results follow the others.
    pub widest: usize,
    /// The factor of the result, which is twice the quadratic form or else its slope.
    pub weight: f64,
    pub steps: Vec<Step>,
    /// The number of each unit, which determines its multipliers.
    pub units: Vec<u32>,
    /// For each sum over some units of a step, the number of its terms and of the slots that it is added to.
    pub sums: Vec<[u32; 2]>,
    /// For each term, the place of its unit in the step, and its factor in each lane.
    pub terms: Vec<u8>,
    pub factors: Vec<T>,
    /// A slot, and the multiple of a sum that is added to it.
    pub targets: Vec<(u32, T)>,
    /// For each step, the slots that take its own results, and then the slots of the later columns it changes.
    pub rows: Vec<u32>,
    pub matrices: Vec<T>,
}

/// The rows of the data: the variables and, for a tape with slopes, D times them. Both are rows by variables.
pub struct Recorder<'a, T> {
    tape: Tape<T>,
    lanes: &'a [ArrayView2<'a, f64>],
    /// If the sparse columns are stored by cell: the rows of each cell, and each row's scale.
    members: Option<(Lists, &'a [f64])>,
    is_used: Vec<bool>,
    /// The terms of the step that is being recorded: a slot, the unit's place, and where its factors start.
    pending: Vec<(u32, u8, usize)>,
    factors: Vec<f64>,
    n_seen: usize,
}

impl<T: Real> Tape<T> {
    /// Roughly the operations of one draw.
    pub fn cost(&self) -> f64 {
        (self.factors.len() + self.matrices.len() * self.n_variables * 3 / 2) as f64
    }
}

impl<'a, T: Real> Recorder<'a, T> {
    pub fn new(lanes: &'a [ArrayView2<'a, f64>], merged: Option<&'a Merged>, weight: f64) -> Self {
        let n_variables = lanes[0].ncols();
        let tape = Tape { n_variables, n_lanes: n_variables * lanes.len(), weight, ..Tape::default() };
        let members = merged.map(|merged| (merged.members(), &*merged.scale));
        Self {
            tape,
            lanes,
            members,
            is_used: Vec::new(),
            pending: Vec::new(),
            factors: Vec::new(),
            n_seen: 0,
        }
    }

    /// The tape of 2 (Hv)'Dv - (Hv)'(D + shift)(Hv), for H = XX' with orthonormal X and `blocks` of D by cell.
    pub fn of_levels(mut self, levels: &Levels, blocks: &[f64], shift: f64) -> Tape<T> {
        let (gram, elements) = (levels.gram(blocks), levels.elements());
        let gram = gram.view();
        let first_level = |element| Some((*elements.columns(element).iter().min()? as usize, element as u32));
        let starting = Lists::grouped(gram.n_rows(), || (0..elements.order.len()).filter_map(first_level));
        let (mut slot_of, mut free) = (vec![NONE; gram.n_rows()], Vec::new());
        for level in 0..gram.n_rows() {
            for &element in starting.of(level) {
                for &other in elements.columns(element as usize) {
                    if slot_of[other as usize] == NONE {
                        slot_of[other as usize] = free.pop().unwrap_or_else(|| {
                            self.is_used.push(false);
                            self.is_used.len() as u32 - 1
                        });
                    }
                }
                self.add_element(&elements, element as usize, |column| slot_of[column as usize]);
            }
            let slot = slot_of[level];
            free.extend((slot != NONE).then_some(slot));
            if slot == NONE || !std::mem::take(&mut self.is_used[slot as usize]) {
                self.end_step(0, 0..0);
                continue;
            }
            let later = || gram.row(level).filter(|&(other, _)| other > level);
            let own: f64 = gram.row(level).filter(|&(other, _)| other == level).map(|(_, entry)| entry).sum();
            self.tape.rows.extend([NONE].into_iter().chain(later().map(|(other, _)| slot_of[other])));
            later().for_each(|(other, _)| self.is_used[slot_of[other] as usize] = true);
            self.add_matrix([1.0].into_iter().chain(later().map(|_| 0.0)));
            self.add_matrix([-0.5 * (own + shift)].into_iter().chain(later().map(|(_, entry)| -entry)));
            self.end_step(slot, level..level + 1);
        }
        self.finish()
    }

    /// The tape of 2 v'Hv for H = X (X'X)^-1 X'. Given X'DX and a shift, it is that of the form in `of_levels`.
    ///
    /// X is the sparse columns of the tree. What its dense ones add to H is quicker to draw by `by_tile`.
    pub fn of_tree(mut self, tree: &Tree, factor: &Cholesky, slope: Option<(&Panels, f64)>) -> Tape<T> {
        // A node's slots follow those of its parent, so separate branches reuse them.
        let mut slot_of = vec![0; tree.order.len()];
        for node in tree.nodes.iter().rev() {
            let first = node.parent.map_or(0, |parent| slot_of[tree.nodes[parent].columns.end - 1] + 1);
            node.columns.clone().zip(first..).for_each(|(step, slot)| slot_of[step] = slot);
            self.is_used.resize(self.is_used.len().max(first as usize + node.width()), false);
        }
        for (index, node) in tree.nodes.iter().enumerate() {
            let is_sparse = |&step: &usize| (tree.order[step] as usize) < tree.order.len() - tree.n_dense;
            let slots: Vec<u32> = tree.steps(index).take_while(is_sparse).map(|step| slot_of[step]).collect();
            for element in node.elements.clone() {
                self.add_element(&tree.elements, element, |place| {
                    slots.get(place as usize).copied().unwrap_or(NONE)
                });
            }
            let (own, rows) = slots.split_at(node.width().min(slots.len()));
            if own.iter().filter(|&&slot| std::mem::take(&mut self.is_used[slot as usize])).count() == 0 {
                self.end_step(0, 0..0);
                continue;
            }
            rows.iter().for_each(|&slot| self.is_used[slot as usize] = true);
            let (root, multipliers) = factor.panels.of(node);
            let (root, multipliers) =
                (root.slice_move(s![..own.len(), ..own.len()]), multipliers.slice(s![..rows.len(), ..]));
            self.tape.rows.extend(own.iter().map(|_| NONE).chain(rows.iter().copied()));
            self.add_matrix(root.iter().copied().chain(multipliers.iter().map(|entry| -entry)));
            if let Some((tangent, shift)) = slope {
                let ((own, below), inverse) = (tangent.of(node), factor.inverse(node));
                let change = product(root, product(own, inverse.view()).view()) + &root * shift;
                self.add_matrix(change.iter().map(|entry| -0.5 * entry));
                self.add_matrix(product(below, inverse.view()).iter().map(|entry| -entry));
            }
            self.end_step(own[0], node.columns.start..node.columns.start + own.len());
        }
        self.finish()
    }

    fn add_matrix(&mut self, entries: impl Iterator<Item = f64>) {
        self.tape.matrices.extend(entries.map(T::of));
    }

    /// Record the units of an element. `slot_of` gives the slot, if any, of each entry in its list of columns.
    fn add_element(&mut self, elements: &Elements, element: usize, slot_of: impl Fn(u32) -> u32) {
        let (columns, unit) = (elements.columns(element), elements.unit(element));
        let Some((members, scale)) = self.members.take() else {
            return self.add_unit(elements, element, slot_of);
        };
        // The rows of a cell are summed once, and that sum goes to each of the cell's columns.
        for rows in members.of(unit).chunks(BATCH) {
            self.end_step(0, 0..0);
            let tape = &mut self.tape;
            tape.units.extend(rows);
            tape.terms.extend(0..rows.len() as u8);
            for row in rows.iter().map(|&row| row as usize) {
                let lanes = self.lanes.iter().flat_map(|lanes| lanes.row(row));
                tape.factors.extend(lanes.map(|value| T::of(value * scale[row])));
            }
            let targets = elements.entries(element).map(|(_, place, x)| (slot_of(columns[place]), T::of(x)));
            tape.targets.extend(targets);
            tape.sums.push([rows.len() as u32, columns.len() as u32]);
        }
        columns.iter().for_each(|&column| self.is_used[slot_of(column) as usize] = true);
        self.members = Some((members, scale));
    }

    /// Record an element that is one row or one cluster.
    fn add_unit(&mut self, elements: &Elements, element: usize, slot_of: impl Fn(u32) -> u32) {
        // Units that add nothing count too, so that further variables change no variable's rounding.
        if self.n_seen == BATCH {
            self.end_step(0, 0..0);
        }
        let (columns, n_lanes, unit) = (elements.columns(element), self.tape.n_lanes, elements.unit(element));
        let (first_row, start) = (elements.units.rows(unit..unit + 1).start, self.factors.len());
        // The sums, and after them the sums of the terms' sizes.
        self.factors.resize(start + 2 * columns.len() * n_lanes, 0.0);
        let (sums, sizes) = self.factors[start..].split_at_mut(columns.len() * n_lanes);
        elements.entries(element).for_each(|(row, place, value)| {
            for (part, lanes) in self.lanes.iter().enumerate() {
                for variable in 0..lanes.ncols() {
                    let (term, at) = (value * lanes[[first_row + row, variable]], part * lanes.ncols());
                    sums[place * n_lanes + at + variable] += term;
                    sizes[place * n_lanes + at + variable] += term.abs();
                }
            }
        });
        let earlier = self.tape.steps.last().map_or(0, |step| step.units.end);
        let (own_place, n_pending) = ((self.tape.units.len() - earlier) as u8, self.pending.len());
        for (place, &column) in columns.iter().enumerate().filter(|&(_, &column)| slot_of(column) != NONE) {
            if (place * n_lanes..(place + 1) * n_lanes).any(|lane| sums[lane].abs() > CANCELLED * sizes[lane])
            {
                self.pending.push((slot_of(column), own_place, start + place * n_lanes));
                self.is_used[slot_of(column) as usize] = true;
            }
        }
        self.tape.units.extend((self.pending.len() > n_pending).then_some(unit as u32));
        self.n_seen += 1;
    }

    /// Make a step of what was recorded since the last one. It eliminates `columns`, which may be none.
    fn end_step(&mut self, slot: u32, columns: Range<usize>) {
        let (tape, start) = (&mut self.tape, Step::default());
        self.pending.sort_unstable();
        for terms in self.pending.chunk_by(|a, b| a.0 == b.0) {
            for &(_, place, first) in terms {
                tape.terms.push(place);
                tape.factors.extend(self.factors[first..][..tape.n_lanes].iter().map(|&x| T::of(x)));
            }
            tape.sums.push([terms.len() as u32, 1]);
            tape.targets.push((terms[0].0, T::of(1.0)));
        }
        self.pending.clear();
        self.factors.clear();
        self.n_seen = 0;
        let last = tape.steps.last().unwrap_or(&start);
        let count =
            |part: usize| tape.sums[last.sums.end..].iter().map(|sum| sum[part] as usize).sum::<usize>();
        let step = Step {
            units: last.units.end..tape.units.len(),
            sums: last.sums.end..tape.sums.len(),
            first_term: tape.terms.len() - count(0),
            first_target: tape.targets.len() - count(1),
            column: columns.start,
            slot: slot as usize,
            width: columns.len(),
            rows: last.rows.end..tape.rows.len(),
            matrices: last.matrices.end..tape.matrices.len(),
        };
        tape.steps.extend((step.width > 0 || !step.units.is_empty()).then_some(step));
    }

    /// Give the results of the eliminations their slots, which follow all others.
    fn finish(self) -> Tape<T> {
        let mut tape = Tape { n_slots: self.is_used.len(), ..self.tape };
        for step in &tape.steps {
            let own = tape.rows[step.rows.clone()].iter_mut().take(step.width);
            own.zip(tape.n_slots as u32..).for_each(|(row, slot)| *row = slot);
            tape.widest = tape.widest.max(step.width);
        }
        tape
    }
}
