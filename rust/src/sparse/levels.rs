//! Products with sparse orthonormal columns Q, such as the dummies of one fixed effect.
//!
//! They need no factorisation, so units that cross many of the columns cause no fill.

use rayon::prelude::*;

use super::elements::Elements;
use crate::linalg::blocks::Partition;
use crate::linalg::matrices::Csr;
use crate::watch;

/// A smaller product of two columns is the rounding of a rotation.
const ORTHOGONAL: f64 = 1e-15;

/// A symmetric matrix such as Q'SQ is held on the *pairs* of columns that meet within a unit.
pub struct Levels {
    /// The units in their own order, or none if there are no columns.
    pub elements: Elements,
    starts: Vec<i64>,
    partners: Vec<i64>,
    /// For each element, the pair of each two of its columns.
    slots: Vec<u32>,
    first_slot: Vec<usize>,
}

impl Levels {
    pub fn new(matrix: &Csr, units: Partition) -> Self {
        let order = (0..units.n_blocks() as u32).take_while(|_| matrix.n_columns > 0).collect();
        let elements = Elements::new(matrix, units, order);
        let (mut first_slot, mut holders) = (vec![0], vec![Vec::new(); matrix.n_columns]);
        for element in 0..elements.order.len() {
            let columns = elements.columns(element);
            first_slot.push(first_slot[element] + columns.len().pow(2));
            columns
                .iter()
                .enumerate()
                .for_each(|(a, &column)| holders[column as usize].push((element as u32, a as u32)));
        }
        let (mut starts, mut partners) = (vec![0], Vec::new());
        let (mut slots, mut slot_of) =
            (vec![0; first_slot[first_slot.len() - 1]], vec![usize::MAX; matrix.n_columns]);
        for holders in holders.iter().take_while(|_| !watch::stopped()) {
            let start = partners.len();
            for &(element, a) in holders {
                let columns = elements.columns(element as usize);
                let row = &mut slots[first_slot[element as usize] + a as usize * columns.len()..];
                for (slot, &column) in row.iter_mut().zip(columns) {
                    if !(start..partners.len()).contains(&slot_of[column as usize]) {
                        slot_of[column as usize] = partners.len();
                        partners.push(column.into());
                    }
                    *slot = slot_of[column as usize] as u32;
                }
            }
            starts.push(partners.len() as i64);
        }
        Self { elements, starts, partners, slots, first_slot }
    }

    /// A matrix on the pairs, as a sparse matrix whose columns are not sorted.
    pub fn matrix<'a>(&'a self, values: &'a [f64]) -> Csr<'a> {
        Csr { starts: &self.starts, columns: &self.partners, values, n_columns: self.starts.len() - 1 }
    }

    pub fn identity(&self) -> Vec<f64> {
        let pairs = self.starts.windows(2).enumerate();
        let rows = pairs.map(|(a, span)| (a as i64, &self.partners[span[0] as usize..span[1] as usize]));
        rows.flat_map(|(a, partners)| partners.iter().map(move |&b| f64::from(a == b))).collect()
    }

    /// Q'SQ.
    pub fn gram(&self, blocks: &[f64]) -> Vec<f64> {
        let mut gram = vec![0.0; self.partners.len()];
        for element in self.elements.units.all().filter(|_| !self.partners.is_empty()) {
            let (slots, width) = self.slots_of(element);
            let block = Some(&blocks[self.elements.block(element)]);
            self.elements.gram(element, block, |a, b, entry| gram[slots[a * width + b] as usize] += entry);
        }
        gram
    }

    /// The diagonal blocks of Q G Q'.
    pub fn spread(&self, gram: &[f64]) -> Vec<f64> {
        let units = &self.elements.units;
        units.build(units.mean_size(), |blocks, mut out| {
            for element in blocks.filter(|_| !gram.is_empty()) {
                let (slots, width) = self.slots_of(element);
                let own = out.split_off_mut(..self.elements.block(element).len()).expect("one block each");
                self.elements.spread(element, |a, b| gram[slots[a * width + b] as usize], own);
            }
        })
    }

    /// G G on the pairs whose columns are not orthogonal within each unit. No others count in a block's trace.
    pub fn square(&self, gram: &[f64]) -> Vec<f64> {
        let (matrix, mut is_needed) = (self.matrix(gram), vec![false; gram.len()]);
        for element in self.elements.units.all().filter(|_| !gram.is_empty()) {
            let (slots, width) = self.slots_of(element);
            let mark =
                |a, b, entry: f64| is_needed[slots[a * width + b] as usize] |= entry.abs() > ORTHOGONAL;
            self.elements.gram(element, None, mark);
        }
        let row = |dense: &mut Vec<f64>, a| -> Vec<f64> {
            matrix.row(a).for_each(|(column, entry)| dense[column] = entry);
            let inner = |((b, _), &is_needed): (_, &bool)| match is_needed && !watch::stopped() {
                true => matrix.row(b).map(|(k, entry)| entry * dense[k]).sum(),
                false => 0.0,
            };
            let row = matrix.row(a).zip(&is_needed[matrix.span(a)]).map(inner).collect();
            matrix.row(a).for_each(|(column, _)| dense[column] = 0.0);
            row
        };
        let rows = (0..matrix.n_rows()).into_par_iter().map_init(|| vec![0.0; matrix.n_columns], row);
        rows.flatten_iter().collect()
    }

    fn slots_of(&self, element: usize) -> (&[u32], usize) {
        (
            &self.slots[self.first_slot[element]..self.first_slot[element + 1]],
            self.elements.columns(element).len(),
        )
    }
}
