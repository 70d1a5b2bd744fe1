//! Borrowing Python's arrays as the core's types. The Python side makes them contiguous, with 64-bit indices.

use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::linalg::blocks::Partition;
use crate::linalg::matrices::{Csr, Features, OwnedCsr};

pub type Vector<'py, T = f64> = Bound<'py, PyArray1<T>>;
pub type Matrix<'py> = Bound<'py, PyArray2<f64>>;

/// (indptr, indices, data, number of columns).
#[derive(FromPyObject)]
pub struct PyCsr<'py>(
    PyReadonlyArray1<'py, i64>,
    PyReadonlyArray1<'py, i64>,
    PyReadonlyArray1<'py, f64>,
    usize,
);

impl PyCsr<'_> {
    pub fn view(&self) -> PyResult<Csr<'_>> {
        Ok(Csr {
            starts: self.0.as_slice()?,
            columns: self.1.as_slice()?,
            values: self.2.as_slice()?,
            n_columns: self.3,
        })
    }
}

/// (dense, sparse), exactly one of which is not None.
#[derive(FromPyObject)]
pub struct PyFeatures<'py>(Option<PyReadonlyArray2<'py, f64>>, Option<PyCsr<'py>>);

impl PyFeatures<'_> {
    pub fn view(&self) -> PyResult<Features<'_>> {
        match (&self.0, &self.1) {
            (Some(dense), None) => Ok(Features::Dense(dense.as_array())),
            (None, Some(sparse)) => Ok(Features::Sparse(sparse.view()?)),
            _ => Err(pyo3::exceptions::PyTypeError::new_err("features are either dense or sparse")),
        }
    }
}

/// A `PyCsr` that is handed back to Python.
pub type Sparse<'py> = (Vector<'py, i64>, Vector<'py, i64>, Vector<'py>, usize);

pub fn to_python(py: Python<'_>, OwnedCsr { starts, columns, values, n_columns }: OwnedCsr) -> Sparse<'_> {
    (starts.into_pyarray(py), columns.into_pyarray(py), values.into_pyarray(py), n_columns)
}

pub fn partition(cluster_sizes: Option<&PyReadonlyArray1<'_, i64>>, n_rows: usize) -> PyResult<Partition> {
    Ok(match cluster_sizes {
        Some(sizes) => Partition::from_sizes(sizes.as_slice()?.iter().map(|&size| size as usize)),
        None => Partition::Single(n_rows),
    })
}
