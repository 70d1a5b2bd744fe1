//! Borrowing Python's design as the core's.

use numpy::{PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::arrays::{PyCsr, PyFeatures, partition};
use super::sparse::SparseColumns;
use crate::design::Design;
use crate::design::cells::Merged;
use crate::design::crossing::Crossing;
use crate::linalg::blocks::Partition;
use crate::linalg::matrices::ProductMatrix;

/// (features, coefficients).
#[derive(FromPyObject)]
struct PyProductMatrix<'py>(PyFeatures<'py>, Option<PyReadonlyArray2<'py, f64>>);

impl PyProductMatrix<'_> {
    fn view(&self) -> PyResult<ProductMatrix<'_>> {
        Ok(ProductMatrix {
            features: self.0.view()?,
            coefficients: self.1.as_ref().map(|small| small.as_array().into()),
        })
    }
}

/// `ivboot._design.native.NativeDesign`.
#[derive(FromPyObject)]
pub struct PyDesign<'py> {
    basis: PyProductMatrix<'py>,
    absorbed: PyCsr<'py>,
    effects: Bound<'py, SparseColumns>,
    eigenvalues: PyReadonlyArray1<'py, f64>,
    joint: Option<Bound<'py, SparseColumns>>,
    crossing: Option<(PyCsr<'py>, PyReadonlyArray1<'py, i64>)>,
    controls: PyProductMatrix<'py>,
    merged: Option<(PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, f64>)>,
    cluster_sizes: Option<PyReadonlyArray1<'py, i64>>,
}

impl PyDesign<'_> {
    pub fn view(&self) -> PyResult<Design<'_>> {
        let absorbed = self.absorbed.view()?;
        let cells = partition(self.cluster_sizes.as_ref(), absorbed.n_rows())?;
        let merged = match &self.merged {
            Some((cells, scale)) => Some(Merged {
                cells: cells.as_slice()?.into(),
                scale: scale.as_slice()?.into(),
                n_cells: absorbed.n_rows(),
            }),
            None => None,
        };
        let crossing = match &self.crossing {
            Some((matrix, owners)) => Some(Crossing { matrix: matrix.view()?, owners: owners.as_slice()? }),
            None => None,
        };
        Ok(Design {
            units: merged
                .as_ref()
                .map_or_else(|| cells.clone(), |merged| Partition::Single(merged.cells.len())),
            cells,
            merged,
            crossing,
            basis: self.basis.view()?,
            absorbed,
            effects: &self.effects.get().effects,
            eigenvalues: self.eigenvalues.as_slice()?,
            joint: self.joint.as_ref().map(|joint| joint.get().fronts()).transpose()?,
            controls: self.controls.view()?,
        })
    }
}
