//! The eliminations that `by_front` repeats for every draw, laid out in the order in which it reads them.

use std::ops::Range;

use ndarray::ArrayView2;

use crate::linalg::dense::product;
use crate::sparse::cholesky::{Cholesky, Panels};
use crate::sparse::elements::Elements;
use crate::sparse::levels::Levels;
use crate::sparse::ordering::{Lists, NONE};
use crate::sparse::tree::Tree;

/// A unit's sum in a column is zero if it is below this share of its terms, as for an effect within a cluster.
const CANCELLED: f64 = 1e-11;

pub struct Unit {
    pub number: u32,
    pub n_entries: u32,
}

/// Add some units to their slots, then eliminate `width` slots from `slot` on.
pub struct Step {
    /// The number of its first column, in the order of elimination.
    pub column: usize,
    pub n_units: usize,
    pub slot: usize,
    /// Whether the units add to that slot alone, as with one fixed effect. Its sums then stay in registers.
    pub is_one_slot: bool,
    pub width: usize,
    pub rows: Range<usize>,
    pub matrices: Range<usize>,
}

/// A *slot* holds one column's sums: one lane per variable, and then one for each slope if there are slopes.
#[derive(Default)]
pub struct Tape {
    pub n_variables: usize,
    pub n_lanes: usize,
    pub n_slots: usize,
    /// The most columns in a step. So many spare slots follow the others.
    pub widest: usize,
    /// Multiplies twice the form, or its slope.
    pub weight: f64,
    pub steps: Vec<Step>,
    pub units: Vec<Unit>,
    /// For each entry of a unit, its slot and its value in each lane.
    pub slots: Vec<u32>,
    pub entries: Vec<f64>,
    /// For each step, the spare slots that take its own results, and then the slots of its rows.
    pub rows: Vec<u32>,
    pub matrices: Vec<f64>,
}

impl Tape {
    /// `scale` times v'Hv. `lanes` holds the variables.
    pub fn of_form(tree: &Tree, factor: &Cholesky, lanes: ArrayView2<f64>, scale: f64) -> Self {
        let tape = Self {
            n_variables: lanes.ncols(),
            n_lanes: lanes.ncols(),
            weight: scale / 2.0,
            ..Self::default()
        };
        tape.with_tree(tree, factor, lanes, None)
    }

    /// 2 (Hv)'Dv - (Hv)'(D + shift)(Hv). `lanes` holds the variables and then D times them, and `tangent` is X'DX.
    pub fn of_slope(
        tree: &Tree,
        factor: &Cholesky,
        lanes: ArrayView2<f64>,
        tangent: &Panels,
        shift: f64,
    ) -> Self {
        Self::with_slopes(lanes).with_tree(tree, factor, lanes, Some((tangent, shift)))
    }

    /// The same for orthonormal columns, where `gram` is X'DX.
    pub fn of_levels(levels: &Levels, lanes: ArrayView2<f64>, gram: &[f64], shift: f64) -> Self {
        let (gram, elements, mut tape) = (levels.matrix(gram), &levels.elements, Self::with_slopes(lanes));
        let first_level = |element| Some((*elements.columns(element).iter().min()? as usize, element as u32));
        let starting = Lists::grouped(gram.n_rows(), || (0..elements.order.len()).filter_map(first_level));
        // A level has a slot from its first unit until its own step.
        let (mut slot_of, mut free, mut n_earlier) = (vec![NONE; gram.n_rows()], Vec::new(), 0);
        let mut is_used = Vec::new();
        for level in 0..gram.n_rows() {
            for &element in starting.of(level) {
                for &other in elements.columns(element as usize) {
                    if slot_of[other as usize] == NONE {
                        slot_of[other as usize] = free.pop().unwrap_or(is_used.len() as u32);
                        is_used.resize(is_used.len().max(slot_of[other as usize] as usize + 1), false);
                    }
                }
                tape.push_unit(
                    elements,
                    element as usize,
                    lanes,
                    |column| slot_of[column as usize],
                    &mut is_used,
                );
            }
            let Some(slot) = Some(slot_of[level]).filter(|&slot| slot != NONE) else { continue };
            free.push(slot);
            if !std::mem::take(&mut is_used[slot as usize]) {
                continue;
            }
            let later = || gram.row(level).filter(|&(other, _)| other > level);
            let own: f64 = gram.row(level).filter(|&(other, _)| other == level).map(|(_, entry)| entry).sum();
            let (first_row, first_entry) = (tape.rows.len(), tape.matrices.len());
            tape.rows.extend([NONE].into_iter().chain(later().map(|(other, _)| slot_of[other])));
            later().for_each(|(other, _)| is_used[slot_of[other] as usize] = true);
            tape.matrices.extend([1.0].into_iter().chain(later().map(|_| 0.0)));
            tape.matrices.extend([-0.5 * (own + shift)].into_iter().chain(later().map(|(_, entry)| -entry)));
            tape.push_step(&mut n_earlier, slot, level..level + 1, [first_row, first_entry]);
        }
        Self { n_slots: is_used.len(), ..tape }.with_spare_slots()
    }

    /// Roughly the operations of one draw.
    pub fn cost(&self) -> f64 {
        (self.entries.len() + self.matrices.len() * self.n_variables * 3 / 2) as f64
    }

    fn with_slopes(lanes: ArrayView2<f64>) -> Self {
        Self { n_variables: lanes.ncols() / 2, n_lanes: lanes.ncols(), weight: 1.0, ..Self::default() }
    }

    fn with_tree(
        mut self,
        tree: &Tree,
        factor: &Cholesky,
        lanes: ArrayView2<f64>,
        slope: Option<(&Panels, f64)>,
    ) -> Self {
        // A node's slots follow those of its parent, so separate branches reuse them.
        let mut slot_of = vec![0; tree.order.len()];
        for node in tree.nodes.iter().rev() {
            let first = node.parent.map_or(0, |parent| slot_of[tree.nodes[parent].columns.end - 1] + 1);
            node.columns.clone().zip(first..).for_each(|(step, slot)| slot_of[step] = slot);
            self.n_slots = self.n_slots.max(first as usize + node.width());
        }
        let mut is_used = vec![false; self.n_slots];
        let mut n_earlier = 0;
        for (index, node) in tree.nodes.iter().enumerate() {
            let slots: Vec<u32> = tree.steps(index).map(|step| slot_of[step]).collect();
            for element in node.elements.clone() {
                self.push_unit(&tree.elements, element, lanes, |place| slots[place as usize], &mut is_used);
            }
            let (own, rows) = slots.split_at(node.width());
            let was_used =
                own.iter().filter(|&&slot| std::mem::take(&mut is_used[slot as usize])).count() > 0;
            if !was_used {
                continue;
            }
            rows.iter().for_each(|&slot| is_used[slot as usize] = true);
            let (first_row, first_entry) = (self.rows.len(), self.matrices.len());
            let (root, multipliers) = factor.panels.of(node);
            self.rows.extend(own.iter().map(|_| NONE).chain(rows.iter().copied()));
            self.matrices.extend(root.iter().copied().chain(multipliers.iter().map(|entry| -entry)));
            if let Some((tangent, shift)) = slope {
                let ((own, below), inverse) = (tangent.of(node), factor.inverse(node));
                let change = product(root, product(own, inverse.view()).view()) + &root * shift;
                self.matrices.extend(change.iter().map(|entry| -0.5 * entry));
                self.matrices.extend(product(below, inverse.view()).iter().map(|entry| -entry));
            }
            self.push_step(&mut n_earlier, own[0], node.columns.clone(), [first_row, first_entry]);
        }
        self.with_spare_slots()
    }

    fn with_spare_slots(mut self) -> Self {
        for step in &self.steps {
            let own = self.rows[step.rows.clone()].iter_mut().take(step.width);
            own.zip(self.n_slots as u32..).for_each(|(row, slot)| *row = slot);
            self.widest = self.widest.max(step.width);
        }
        self
    }

    /// The step takes the units since the last one, and the rows and matrix entries from `firsts` on.
    fn push_step(
        &mut self,
        n_earlier_units: &mut usize,
        slot: u32,
        columns: Range<usize>,
        firsts: [usize; 2],
    ) {
        let n_units = self.units.len() - std::mem::replace(n_earlier_units, self.units.len());
        let (rows, matrices) = (firsts[0]..self.rows.len(), firsts[1]..self.matrices.len());
        let is_one_slot = self.units[self.units.len() - n_units..].iter().all(|unit| unit.n_entries == 1)
            && self.slots[self.slots.len() - n_units..].iter().all(|&other| other == slot);
        self.steps.push(Step {
            is_one_slot,
            column: columns.start,
            n_units,
            slot: slot as usize,
            width: columns.len(),
            rows,
            matrices,
        });
    }

    fn push_unit(
        &mut self,
        elements: &Elements,
        element: usize,
        lanes: ArrayView2<f64>,
        slot_of: impl Fn(u32) -> u32,
        is_used: &mut [bool],
    ) {
        let (columns, n_lanes, unit) = (elements.columns(element), self.n_lanes, elements.unit(element));
        let (first_row, start) = (elements.units.rows(unit..unit + 1).start, self.entries.len());
        // The sums, and after them the sums of the terms' sizes.
        self.entries.resize(start + 2 * columns.len() * n_lanes, 0.0);
        let (sums, sizes) = self.entries[start..].split_at_mut(columns.len() * n_lanes);
        elements.entries(element).for_each(|(row, place, value)| {
            for (lane, term) in lanes.row(first_row + row).iter().enumerate() {
                sums[place * n_lanes + lane] += value * term;
                sizes[place * n_lanes + lane] += (value * term).abs();
            }
        });
        let mut n_entries = 0;
        for (place, &column) in columns.iter().enumerate() {
            let own = place * n_lanes..(place + 1) * n_lanes;
            if own.clone().any(|lane| sums[lane].abs() > CANCELLED * sizes[lane]) {
                sums.copy_within(own, n_entries * n_lanes);
                self.slots.push(slot_of(column));
                is_used[slot_of(column) as usize] = true;
                n_entries += 1;
            }
        }
        self.entries.truncate(start + n_entries * n_lanes);
        if n_entries > 0 {
            self.units.push(Unit { number: unit as u32, n_entries: n_entries as u32 });
        }
    }
}
