//! The Python function that simulates the calibrated test.

use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;

use super::arrays::{Matrix, PyCsr};
use super::design::PyDesign;
use super::runner::run;
use crate::calibration::{Calibration, Layer, NARROW_RANK};
use crate::design::projection::ScaledRidge;
use crate::multipliers::Generator;

/// (factor, sites, number of sites, matrix).
#[derive(FromPyObject)]
struct PyLayer<'py>(f64, Option<PyReadonlyArray1<'py, i64>>, usize, Option<PyCsr<'py>>);

impl PyLayer<'_> {
    fn view(&self) -> PyResult<Layer<'_>> {
        Ok(Layer {
            factor: self.0,
            sites: self.1.as_ref().map(|sites| sites.as_slice()).transpose()?,
            n_sites: self.2,
            matrix: self.3.as_ref().map(PyCsr::view).transpose()?,
        })
    }
}

/// `ivboot._design.native.NullErrors`.
#[derive(FromPyObject)]
struct NullErrors<'py> {
    root_weights: Option<PyReadonlyArray1<'py, f64>>,
    own_scales: Option<PyReadonlyArray1<'py, f64>>,
    pairs: Vec<PyLayer<'py>>,
    shared: Vec<PyLayer<'py>>,
    shares: Vec<f64>,
    seed: u64,
    count: usize,
}

#[pyfunction]
fn null_statistics<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    penalty: (f64, f64),
    errors: NullErrors<'py>,
    threads: usize,
    report: Py<PyAny>,
) -> PyResult<Matrix<'py>> {
    let design = design.view()?;
    let pairs = errors.pairs.iter().map(PyLayer::view).collect::<PyResult<Vec<_>>>()?;
    let shared = errors.shared.iter().map(PyLayer::view).collect::<PyResult<Vec<_>>>()?;
    let calibration = Calibration {
        design: &design,
        shrinkage: design.shrinkage(ScaledRidge { ridge: penalty.0, scale: penalty.1 }),
        root_weights: errors.root_weights.as_ref().map(|roots| roots.as_slice()).transpose()?,
        own_scales: errors.own_scales.as_ref().map(|scales| scales.as_slice()).transpose()?,
        pairs: &pairs,
        shared: &shared,
        shares: &errors.shares,
        generator: Generator::new(errors.seed),
    };
    let count = errors.count;
    Ok(run(py, threads, Some(report), || calibration.statistics(count))?.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("NARROW_RANK", NARROW_RANK)?;
    module.add_function(wrap_pyfunction!(null_statistics, module)?)
}
