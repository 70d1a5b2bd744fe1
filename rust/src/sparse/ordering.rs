//! The order in which columns are eliminated.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

use crate::linalg::blocks::Partition;
use crate::linalg::lists::Lists;
use crate::linalg::matrices::Csr;
use crate::watch;

pub const NONE: u32 = u32::MAX;

/// Which units and columns meet.
pub struct Incidence {
    n_columns: usize,
    n_units: usize,
    units_of: Lists,
    columns_of: Lists,
}

impl Incidence {
    pub fn new(matrix: &Csr, units: &Partition) -> Self {
        let pairs = || {
            let mut last_unit = vec![NONE; matrix.n_columns];
            let all = units.all().flat_map(|unit| {
                columns(matrix, units, unit).iter().map(move |&c| (c as usize, unit as u32))
            });
            all.filter(move |&(column, unit)| std::mem::replace(&mut last_unit[column], unit) != unit)
        };
        let (n_columns, n_units) = (matrix.n_columns, units.n_blocks());
        let columns_of =
            Lists::grouped(n_units, || pairs().map(|(column, unit)| (unit as usize, column as u32)));
        Self { n_columns, n_units, units_of: Lists::grouped(n_columns, pairs), columns_of }
    }

    pub fn columns(&self, unit: usize) -> &[u32] {
        self.columns_of.of(unit)
    }

    /// An approximate minimum-degree order, in which the last `n_dense` columns stay last.
    pub fn fill_reducing_order(&self, n_dense: usize) -> Vec<u32> {
        let n_sparse = self.n_columns - n_dense;
        let (mut starts, mut neighbours, mut seen) = (vec![0], Vec::new(), vec![NONE; n_sparse]);
        for column in 0..n_sparse {
            for &unit in self.units_of.of(column).iter().take_while(|_| !watch::stopped()) {
                for &other in self.columns(unit as usize).iter().filter(|&&other| other < column as u32) {
                    if std::mem::replace(&mut seen[other as usize], column as u32) != column as u32 {
                        neighbours.push(other as usize);
                    }
                }
            }
            neighbours[starts[column]..].sort_unstable();
            starts.push(neighbours.len());
        }
        let (mut order, mut inverse) = (vec![0; n_sparse], vec![0; n_sparse]);
        let pattern = SymbolicSparseColMatRef::new_checked(n_sparse, n_sparse, &starts, None, &neighbours);
        let mut scratch = MemBuffer::new(amd::order_scratch::<usize>(n_sparse, neighbours.len()));
        // Such columns as years meet thousands of others. Setting them aside saves far more time than it adds fill.
        let control = amd::Control { dense: 3.0, aggressive: true };
        amd::order(&mut order, &mut inverse, pattern, control, MemStack::new(&mut scratch))
            .expect("enough scratch");
        order.into_iter().chain(n_sparse..self.n_columns).map(|column| column as u32).collect()
    }

    /// The same eliminations, with each subtree in one run and its largest child last; and each one's parent.
    pub fn postordered(&self, order: &[u32]) -> (Vec<u32>, Vec<u32>) {
        let (n, parents) = (order.len(), self.parents(order));
        let mut sizes = vec![1; n + 1];
        let parent_of = |step: usize| (parents[step] as usize).min(n);
        (0..n).for_each(|step| sizes[parent_of(step)] += sizes[step]);
        let mut by_size: Vec<usize> = (0..n).collect();
        by_size.sort_by_key(|&step| std::cmp::Reverse(sizes[step]));
        // A parent is larger than its children, so it is placed before them.
        let (mut places, mut ends) = (vec![NONE; n + 1], vec![n; n + 1]);
        for step in by_size {
            ends[step] = ends[parent_of(step)] - 1;
            ends[parent_of(step)] -= sizes[step];
            places[step] = ends[step] as u32;
        }
        let (mut new_order, mut new_parents) = (vec![0; n], vec![NONE; n]);
        for step in 0..n {
            (new_order[places[step] as usize], new_parents[places[step] as usize]) =
                (order[step], places[parent_of(step)]);
        }
        (new_order, new_parents)
    }

    /// The elimination tree (Liu, 1986, ACM Transactions on Mathematical Software 12).
    ///
    /// Linking a unit's columns in a chain gives the same tree as its clique.
    fn parents(&self, order: &[u32]) -> Vec<u32> {
        let (mut parents, mut ancestors) = (vec![NONE; order.len()], vec![NONE; order.len()]);
        let mut latest = vec![NONE; self.n_units];
        for (step, &column) in (0..).zip(order) {
            for &unit in self.units_of.of(column as usize) {
                let mut below = std::mem::replace(&mut latest[unit as usize], step);
                while below != NONE && below != step {
                    let next = std::mem::replace(&mut ancestors[below as usize], step);
                    if next == NONE {
                        parents[below as usize] = step;
                    }
                    below = next;
                }
            }
        }
        parents
    }
}

fn columns<'a>(matrix: &Csr<'a>, units: &Partition, unit: usize) -> &'a [i64] {
    let rows = units.rows(unit..unit + 1);
    &matrix.columns[matrix.starts[rows.start] as usize..matrix.starts[rows.end] as usize]
}
