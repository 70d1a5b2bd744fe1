//! A sparse matrix cut into units, each with its own short list of columns.

use std::ops::Range;

use ndarray::{Array2, ArrayView2};

use crate::linalg::blocks::Partition;
use crate::linalg::dense::{add_multiple, product};
use crate::linalg::matrices::Csr;

/// An element with so many entries, and more than one in `DENSE_SHARE` set, is multiplied as a dense matrix.
const MANY_ENTRIES: usize = 256;
const DENSE_SHARE: usize = 10;

/// The units are stored in a chosen order, and an *element* is a place in that order.
pub struct Elements {
    pub units: Partition,
    /// The unit of each element.
    pub order: Vec<u32>,
    first_column: Vec<usize>,
    columns: Vec<u32>,
    first_row: Vec<usize>,
    first_entry: Vec<usize>,
    /// Each entry's place in its element's list of columns.
    places: Vec<u32>,
    values: Vec<f64>,
}

impl Elements {
    pub fn new(matrix: &Csr, units: Partition, order: Vec<u32>) -> Self {
        let (mut first_column, mut first_row, mut first_entry) = (vec![0], vec![0], vec![0]);
        let [mut columns, mut places] = [0; 2].map(|_| Vec::with_capacity(matrix.values.len()));
        let mut values = Vec::with_capacity(matrix.values.len());
        let mut place_of = vec![usize::MAX; matrix.n_columns];
        for &unit in &order {
            let start = columns.len();
            for row in units.rows(unit as usize..unit as usize + 1) {
                for (column, value) in matrix.row(row) {
                    if !(start..columns.len()).contains(&place_of[column]) {
                        place_of[column] = columns.len();
                        columns.push(column as u32);
                    }
                    places.push((place_of[column] - start) as u32);
                    values.push(value);
                }
                first_entry.push(values.len());
            }
            first_column.push(columns.len());
            first_row.push(first_entry.len() - 1);
        }
        Self { units, order, first_column, columns, first_row, first_entry, places, values }
    }

    pub fn unit(&self, element: usize) -> usize {
        self.order[element] as usize
    }

    /// Where an element's block lies in a block-diagonal matrix.
    pub fn block(&self, element: usize) -> Range<usize> {
        self.units.entries(self.unit(element)..self.unit(element) + 1)
    }

    pub fn columns(&self, element: usize) -> &[u32] {
        &self.columns[self.first_column[element]..self.first_column[element + 1]]
    }

    pub fn columns_mut(&mut self, elements: Range<usize>) -> &mut [u32] {
        &mut self.columns[self.first_column[elements.start]..self.first_column[elements.end]]
    }

    fn n_rows(&self, element: usize) -> usize {
        self.first_row[element + 1] - self.first_row[element]
    }

    /// The entries of an element: the row within it, the place in its list of columns, and the value.
    pub fn entries(&self, element: usize) -> impl Iterator<Item = (usize, usize, f64)> {
        (self.first_row[element]..self.first_row[element + 1]).enumerate().flat_map(move |(index, row)| {
            let span = self.first_entry[row]..self.first_entry[row + 1];
            span.map(move |entry| (index, self.places[entry] as usize, self.values[entry]))
        })
    }

    /// The values of an element of one row, in the order of its columns.
    fn single_row(&self, element: usize) -> &[f64] {
        let row = self.first_row[element];
        &self.values[self.first_entry[row]..self.first_entry[row + 1]]
    }

    /// Call `add(a, b, entry)` on each entry of X'SX, for the element's symmetric block S or the identity.
    #[inline]
    pub fn gram(&self, element: usize, block: Option<&[f64]>, mut add: impl FnMut(usize, usize, f64)) {
        let (height, width) = (self.n_rows(element), self.columns(element).len());
        if height == 1 {
            let (values, weight) = (self.single_row(element), block.map_or(1.0, |block| block[0]));
            for (a, first) in values.iter().enumerate() {
                values.iter().enumerate().for_each(|(b, second)| add(a, b, weight * first * second));
            }
            return;
        }
        let weighted = match block {
            Some(block) => transposed(self.times(element, true, block, width, height), width, height),
            None => {
                let mut dense = vec![0.0; height * width];
                self.entries(element).for_each(|(row, place, value)| dense[row * width + place] = value);
                dense
            }
        };
        let gram = self.times(element, true, &weighted, width, width);
        for (a, row) in gram.chunks(width.max(1)).enumerate() {
            row.iter().enumerate().for_each(|(b, &entry)| add(a, b, entry));
        }
    }

    /// Write the element's block of X Y X' to `out`, where `middle(a, b)` is the entry of Y.
    #[inline]
    pub fn spread(&self, element: usize, middle: impl Fn(usize, usize) -> f64, out: &mut [f64]) {
        let (height, width) = (self.n_rows(element), self.columns(element).len());
        if height == 1 {
            let values = self.single_row(element);
            let row = |a| values.iter().enumerate().map(|(b, value)| middle(a, b) * value).sum::<f64>();
            out[0] = values.iter().enumerate().map(|(a, value)| value * row(a)).sum();
            return;
        }
        let mut flipped = Vec::with_capacity(width * width);
        (0..width).for_each(|b| flipped.extend((0..width).map(|a| middle(a, b))));
        let right = transposed(self.times(element, false, &flipped, height, width), height, width);
        out.copy_from_slice(&self.times(element, false, &right, height, height));
    }

    /// X, or X', times a matrix in row-major order. The result is `height` by `width`.
    fn times(
        &self,
        element: usize,
        transpose: bool,
        matrix: &[f64],
        height: usize,
        width: usize,
    ) -> Vec<f64> {
        let mut out = vec![0.0; height * width];
        let (depth, rows) = (matrix.len() / width.max(1), &self.first_row[element..]);
        let n_entries = self.first_entry[rows[1]] - self.first_entry[rows[0]];
        if n_entries > MANY_ENTRIES && DENSE_SHARE * n_entries > height * depth {
            let mut left = Array2::zeros((height, depth));
            self.entries(element).for_each(|(row, place, value)| {
                left[if transpose { [place, row] } else { [row, place] }] = value;
            });
            let right = ArrayView2::from_shape((depth, width), matrix).expect("sized so");
            return product(left.view(), right).into_raw_vec_and_offset().0;
        }
        self.entries(element).for_each(|(row, place, value)| {
            let (to, from) = if transpose { (place, row) } else { (row, place) };
            add_multiple(&mut out[to * width..][..width], value, &matrix[from * width..][..width]);
        });
        out
    }
}

fn transposed(matrix: Vec<f64>, height: usize, width: usize) -> Vec<f64> {
    let view = ArrayView2::from_shape((height, width), &matrix).expect("sized so");
    Array2::from_shape_fn((width, height), |(column, row)| view[[row, column]]).into_raw_vec_and_offset().0
}
