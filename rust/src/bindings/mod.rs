//! The Python extension `ivboot._core`. `_core.pyi` documents its functions.

#[cfg(target_os = "linux")]
mod allocator;
mod arrays;
mod crossed;
mod design;
mod draws;
mod leave_out;
mod runner;
mod sparse;

use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::design::cells;
use crate::design::projection::{Projection, ScaledRidge};
use crate::linalg::dense;
use crate::xi::debias;
use crate::xi::{Sums, Xi};
use arrays::{Matrix, PyFeatures, Vector};
use design::PyDesign;
use runner::run;

#[pyfunction]
fn distinct_rows<'py>(
    py: Python<'py>,
    parts: Vec<PyFeatures<'py>>,
) -> PyResult<(Vector<'py, i64>, Vector<'py, i64>)> {
    let parts = parts.iter().map(PyFeatures::view).collect::<PyResult<Vec<_>>>()?;
    let (cells, first_rows) = run(py, 1, None, || cells::distinct_rows(&parts))?;
    Ok((cells.into_pyarray(py), first_rows.into_pyarray(py)))
}

#[pyfunction]
fn control_leverage<'py>(py: Python<'py>, design: PyDesign<'py>, threads: usize) -> PyResult<Vector<'py>> {
    let design = design.view()?;
    Ok(run(py, threads, None, || design.control_leverage())?.into_pyarray(py))
}

#[pyfunction]
fn projection_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: PyReadonlyArray1<'py, f64>,
    middle: Option<PyReadonlyArray1<'py, f64>>,
    threads: usize,
) -> PyResult<Vector<'py>> {
    let (design, leverage) = (design.view()?, leverage.as_slice()?);
    let middle = middle.as_ref().map(|middle| middle.as_slice()).transpose()?;
    let blocks = |projection: Projection| {
        middle.map(|middle| projection.sandwich(middle)).unwrap_or(projection.blocks)
    };
    let work =
        || Projection::each(&design, leverage, &[ScaledRidge { ridge: 0.0, scale: 1.0 }], blocks).remove(0);
    Ok(run(py, threads, None, work)?.into_pyarray(py))
}

#[pyfunction]
fn xi_sums<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: PyReadonlyArray1<'py, f64>,
    penalties: Vec<(f64, f64)>,
    with_rows: bool,
    with_projection_rows: bool,
    threads: usize,
) -> PyResult<Vec<[f64; 4]>> {
    let (design, leverage) = (design.view()?, leverage.as_slice()?);
    let penalties: Vec<_> =
        penalties.into_iter().map(|(ridge, scale)| ScaledRidge { ridge, scale }).collect();
    run(py, threads, None, || {
        Projection::each(&design, leverage, &penalties, |projection| {
            let Sums { total, own, row, projection_row } =
                Xi::new(projection).sums(with_rows, with_projection_rows);
            [total, own, row, projection_row]
        })
    })
}

#[pyfunction]
fn xi_row_sums<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: PyReadonlyArray1<'py, f64>,
    threads: usize,
) -> PyResult<Vector<'py>> {
    let (design, leverage) = (design.view()?, leverage.as_slice()?);
    let sums = |projection: Projection| Xi::new(projection).all_row_sums();
    let work =
        || Projection::each(&design, leverage, &[ScaledRidge { ridge: 0.0, scale: 1.0 }], sums).remove(0);
    Ok(run(py, threads, None, work)?.into_pyarray(py))
}

#[pyfunction]
fn xi_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: PyReadonlyArray1<'py, f64>,
    inverse: Option<PyReadonlyArray1<'py, f64>>,
    penalty: (f64, f64),
    threads: usize,
) -> PyResult<([Vector<'py>; 3], f64)> {
    let (design, leverage) = (design.view()?, leverage.as_slice()?);
    let inverse = inverse.as_ref().map(|inverse| inverse.as_slice()).transpose()?;
    let penalty = ScaledRidge { ridge: penalty.0, scale: penalty.1 };
    let (blocks, residual) = run(py, threads, None, || {
        let Xi { projection, bias, .. } = Projection::each(&design, leverage, &[penalty], Xi::new).remove(0);
        let scale = dense::dot(&projection.blocks, &projection.blocks).sqrt();
        let solved = inverse.map(|inverse| debias::solve(&design, leverage, inverse, &bias, scale));
        let (debiasing, residual) = solved.unwrap_or_default();
        ([projection.blocks, bias, debiasing], residual)
    })?;
    Ok((blocks.map(|blocks| blocks.into_pyarray(py)), residual))
}

#[pyfunction]
fn residual_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: PyReadonlyArray1<'py, f64>,
    blocks: PyReadonlyArray1<'py, f64>,
    threads: usize,
) -> PyResult<Vector<'py>> {
    let (design, leverage, blocks) = (design.view()?, leverage.as_slice()?, blocks.as_slice()?);
    Ok(run(py, threads, None, || debias::residual_blocks(&design, leverage, blocks))?.into_pyarray(py))
}

#[pyfunction]
fn apply_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    blocks: PyReadonlyArray1<'py, f64>,
    values: PyReadonlyArray2<'py, f64>,
) -> PyResult<Matrix<'py>> {
    let (units, blocks, values) = (design.view()?.units, blocks.as_slice()?, values.as_array());
    Ok(run(py, 1, None, || units.apply(blocks, units.all(), values))?.into_pyarray(py))
}

// The module needs no GIL: its classes are frozen, and each call has its own pool of threads.
#[pymodule(gil_used = false)]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // `run` turns panics into Python errors, so they need not be printed as well. The hook is this library's own.
    std::panic::set_hook(Box::new(|_| {}));
    #[cfg(target_os = "linux")]
    allocator::read_switch();
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("RELEASE_BUILD", !cfg!(debug_assertions))?;
    module.add_function(wrap_pyfunction!(apply_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(control_leverage, module)?)?;
    module.add_function(wrap_pyfunction!(distinct_rows, module)?)?;
    module.add_function(wrap_pyfunction!(projection_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(residual_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(xi_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(xi_row_sums, module)?)?;
    module.add_function(wrap_pyfunction!(xi_sums, module)?)?;
    module.add_class::<sparse::SparseColumns>()?;
    crossed::register(module)?;
    draws::register(module)?;
    leave_out::register(module)
}
