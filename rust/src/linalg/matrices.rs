//! Sparse matrices, and matrices with many rows that are held as a product so that dummies stay sparse.

use std::ops::Range;

use ndarray::{Array2, ArrayView2, CowArray, Ix2, aview_mut1, s};

use crate::linalg::dense::{add_multiple, add_product, par_product, product};
use crate::linalg::simd::vectorised;

/// A borrowed matrix in compressed sparse row form.
#[derive(Clone, Copy)]
pub struct Csr<'a> {
    pub starts: &'a [i64],
    pub columns: &'a [i64],
    pub values: &'a [f64],
    pub n_columns: usize,
}

/// A matrix in the same form that owns its arrays.
pub struct OwnedCsr {
    pub starts: Vec<i64>,
    pub columns: Vec<i64>,
    pub values: Vec<f64>,
    pub n_columns: usize,
}

impl OwnedCsr {
    /// From the column and the value of each entry of each row.
    pub fn of<R: IntoIterator<Item = (usize, f64)>>(
        n_columns: usize,
        rows: impl IntoIterator<Item = R>,
    ) -> Self {
        let (mut starts, mut entries) = (vec![0], (Vec::new(), Vec::new()));
        for row in rows {
            entries.extend(row.into_iter().map(|(column, value)| (column as i64, value)));
            starts.push(entries.0.len() as i64);
        }
        Self { starts, columns: entries.0, values: entries.1, n_columns }
    }

    pub fn view(&self) -> Csr<'_> {
        Csr { starts: &self.starts, columns: &self.columns, values: &self.values, n_columns: self.n_columns }
    }
}

impl<'a> Csr<'a> {
    pub fn n_rows(&self) -> usize {
        self.starts.len() - 1
    }

    /// Where a row's entries lie in `columns` and `values`.
    pub fn span(&self, row: usize) -> Range<usize> {
        self.starts[row] as usize..self.starts[row + 1] as usize
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + use<'a> {
        let (columns, values) = (&self.columns[self.span(row)], &self.values[self.span(row)]);
        columns.iter().zip(values).map(|(&column, &value)| (column as usize, value))
    }

    /// Call `visit(row, column, value)` with rows counted from the first, compiled for this CPU's SIMD.
    #[inline(always)]
    fn for_each_entry(&self, rows: Range<usize>, mut visit: impl FnMut(usize, usize, f64)) {
        vectorised(
            #[inline(always)]
            || {
                for (index, row) in rows.enumerate() {
                    for (column, value) in self.row(row) {
                        visit(index, column, value);
                    }
                }
            },
        );
    }
}

#[derive(Clone, Copy)]
pub enum Features<'a> {
    Dense(ArrayView2<'a, f64>),
    Sparse(Csr<'a>),
}

impl<'a> Features<'a> {
    pub fn reborrow<'b>(self) -> Features<'b>
    where
        'a: 'b,
    {
        match self {
            Self::Dense(dense) => Features::Dense(dense.reborrow()),
            Self::Sparse(csr) => Features::Sparse(csr),
        }
    }

    pub fn dim(&self) -> (usize, usize) {
        match self {
            Self::Dense(values) => values.dim(),
            Self::Sparse(csr) => (csr.n_rows(), csr.n_columns),
        }
    }

    /// `sums += self[rows]' * values`.
    pub fn add_t_dot(&self, rows: Range<usize>, values: ArrayView2<f64>, sums: &mut Array2<f64>) {
        match self {
            Self::Dense(dense) => add_product(sums.view_mut(), dense.slice(s![rows, ..]).t(), values),
            Self::Sparse(csr) => {
                let (values, width) = (values.as_standard_layout(), sums.ncols());
                let values = values.as_slice().expect("standard layout");
                let sums = sums.as_slice_mut().expect("standard layout");
                csr.for_each_entry(rows, |row, column, entry| {
                    add_multiple(
                        &mut sums[column * width..][..width],
                        entry,
                        &values[row * width..][..width],
                    );
                });
            }
        }
    }
}

/// `features * coefficients`, or the features themselves when there are no coefficients.
pub struct ProductMatrix<'a> {
    pub features: Features<'a>,
    pub coefficients: Option<CowArray<'a, f64, Ix2>>,
}

impl<'a> ProductMatrix<'a> {
    pub fn plain(features: Features<'a>) -> Self {
        Self { features, coefficients: None }
    }

    pub fn n_columns(&self) -> usize {
        self.coefficients.as_ref().map_or(self.features.dim().1, |small| small.ncols())
    }

    /// Some rows, dense.
    pub fn rows(&self, rows: Range<usize>) -> CowArray<'a, f64, Ix2> {
        match (self.features, &self.coefficients) {
            (Features::Dense(dense), None) => dense.slice_move(s![rows, ..]).into(),
            (Features::Dense(dense), Some(small)) => product(dense.slice(s![rows, ..]), small.view()).into(),
            (Features::Sparse(csr), small) => {
                let width = self.n_columns();
                let mut out = Array2::zeros((rows.len(), width));
                let flat = out.as_slice_mut().expect("standard layout");
                match small.as_ref().map(|small| (small, small.as_slice())) {
                    Some((_, Some(small))) => csr.for_each_entry(rows, |row, column, entry| {
                        add_multiple(
                            &mut flat[row * width..][..width],
                            entry,
                            &small[column * width..][..width],
                        );
                    }),
                    Some((strided, None)) => csr.for_each_entry(rows, |row, column, entry| {
                        aview_mut1(&mut flat[row * width..][..width]).scaled_add(entry, &strided.row(column));
                    }),
                    None => {
                        csr.for_each_entry(rows, |row, column, entry| flat[row * width + column] += entry)
                    }
                }
                out.into()
            }
        }
    }

    /// `self * small`, still as a product.
    pub fn times<'b>(&self, small: ArrayView2<'b, f64>) -> ProductMatrix<'b>
    where
        'a: 'b,
    {
        let coefficients = match &self.coefficients {
            Some(own) => par_product(own.view(), small).into(),
            None => small.into(),
        };
        ProductMatrix { features: self.features.reborrow(), coefficients: Some(coefficients) }
    }

    /// Turn `features' * v` into `self' * v`.
    pub fn finish<'b>(&self, sums: ArrayView2<'b, f64>) -> CowArray<'b, f64, Ix2> {
        match &self.coefficients {
            Some(small) => product(small.t(), sums).into(),
            None => sums.into(),
        }
    }
}
