//! The Python class that keeps sparse columns with their factorisation.

use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::arrays::{Matrix, PyCsr, Sparse, Vector, partition, to_python};
use super::runner::run;
use crate::design::effects::{Effects, Fronts, Solver};
use crate::sparse::tree::inverted;

#[pyclass(frozen, module = "ivboot._core")]
pub struct SparseColumns {
    pub effects: Effects,
    threads: usize,
}

impl SparseColumns {
    pub fn fronts(&self) -> PyResult<&Fronts> {
        match &self.effects.solver {
            Solver::Factorised(fronts) => Ok(fronts),
            Solver::Orthonormal(_) => Err(PyTypeError::new_err("orthonormal columns have no factor")),
        }
    }
}

#[pymethods]
impl SparseColumns {
    #[new]
    fn new(
        py: Python<'_>,
        matrix: PyCsr<'_>,
        cluster_sizes: Option<PyReadonlyArray1<'_, i64>>,
        ridge_weights: Option<PyReadonlyArray1<'_, f64>>,
        n_dense: usize,
        threads: usize,
    ) -> PyResult<Self> {
        let (matrix, weights) = (matrix.view()?, ridge_weights.map(|weights| weights.as_array().to_vec()));
        let units = partition(cluster_sizes.as_ref(), matrix.n_rows())?;
        let effects = run(py, threads, None, || Effects::new(matrix, units, weights, n_dense))?;
        Ok(Self { effects, threads })
    }

    fn size(&self) -> PyResult<(usize, usize, f64, f64)> {
        let tree = &self.fronts()?.tree;
        let work = tree.roots().iter().map(|&root| tree.nodes[root as usize].work).sum();
        Ok((
            tree.n_entries(),
            tree.nodes.iter().map(|node| node.size()).max().unwrap_or(0),
            work,
            tree.row_work(),
        ))
    }

    fn pivots<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py>> {
        let fronts = self.fronts()?;
        let inverse = run(py, self.threads, None, || fronts.inverse(0.0))?;
        let by_column =
            inverted(&fronts.tree.order).into_iter().map(|step| inverse.factor.pivots[step as usize]);
        Ok(by_column.collect::<Vec<_>>().into_pyarray(py))
    }

    fn leverage<'py>(&self, py: Python<'py>, ridge: f64) -> PyResult<Vector<'py>> {
        Ok(run(py, self.threads, None, || self.effects.leverage(ridge))?.into_pyarray(py))
    }

    fn forward<'py>(&self, py: Python<'py>, ridge: f64) -> PyResult<(Vec<u32>, [Sparse<'py>; 2])> {
        let fronts = self.fronts()?;
        let matrices = run(py, self.threads, None, || fronts.inverse(ridge).factor.forward(&fronts.tree))?;
        Ok((fronts.tree.order.clone(), matrices.map(|matrix| to_python(py, matrix))))
    }

    fn solve<'py>(
        &self,
        py: Python<'py>,
        sums: PyReadonlyArray2<'py, f64>,
        ridge: f64,
    ) -> PyResult<Matrix<'py>> {
        let (fronts, sums) = (self.fronts()?, sums.as_array());
        let threads = self.threads.min(sums.ncols().max(1));
        Ok(run(py, threads, None, || fronts.inverse(ridge).factor.solve(&fronts.tree, sums))?
            .into_pyarray(py))
    }

    fn quadratic_forms<'py>(&self, py: Python<'py>, rows: PyCsr<'py>) -> PyResult<Vector<'py>> {
        let (fronts, rows) = (self.fronts()?, rows.view()?);
        let work = || fronts.inverse(0.0).factor.quadratic_forms(&fronts.tree, &rows);
        Ok(run(py, self.threads, None, work)?.into_pyarray(py))
    }
}
