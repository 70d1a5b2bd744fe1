//! The Python extension `ivboot._core`. `_core.pyi` documents its functions.

#[cfg(target_os = "linux")]
mod allocator;
mod arrays;
mod calibration;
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
use crate::xi::debias;
use crate::xi::{Sums, Xi};
use arrays::{Matrix, PyCsr, PyFeatures, Vector, partition};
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
fn proportional_rows<'py>(
    py: Python<'py>,
    matrix: PyCsr<'py>,
    labels: PyReadonlyArray1<'py, i64>,
    most: usize,
) -> PyResult<Option<(Vector<'py, i64>, Vector<'py>)>> {
    let (matrix, labels) = (matrix.view()?, labels.as_slice()?);
    let found = run(py, 1, None, || cells::proportional_rows(matrix, Some(labels), most))?;
    Ok(found.map(|(found, _)| {
        (found.cells.into_owned().into_pyarray(py), found.scale.into_owned().into_pyarray(py))
    }))
}

#[pyfunction]
fn control_leverage<'py>(py: Python<'py>, design: PyDesign<'py>, threads: usize) -> PyResult<Vector<'py>> {
    let design = design.view()?;
    Ok(run(py, threads, None, || design.control_leverage())?.into_pyarray(py))
}

type Blocks<'py> = PyReadonlyArray1<'py, f64>;

fn optional<'a>(blocks: &'a Option<Blocks>) -> PyResult<Option<&'a [f64]>> {
    Ok(blocks.as_ref().map(|blocks| blocks.as_slice()).transpose()?)
}

#[pyfunction]
fn projection_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: Option<Blocks<'py>>,
    middle: Option<Blocks<'py>>,
    threads: usize,
) -> PyResult<Vector<'py>> {
    let (design, leverage, middle) = (design.view()?, optional(&leverage)?, optional(&middle)?);
    let work = || {
        let projection = Projection::new(&design, leverage, ScaledRidge { ridge: 0.0, scale: 1.0 });
        middle.map(|middle| projection.sandwich(middle)).unwrap_or(projection.blocks)
    };
    Ok(run(py, threads, None, work)?.into_pyarray(py))
}

#[pyfunction]
fn xi_parts<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: Option<Blocks<'py>>,
    penalty: (f64, f64),
    with_rows: bool,
    with_projection_rows: bool,
    threads: usize,
) -> PyResult<([f64; 4], [Vector<'py>; 3])> {
    let (design, leverage, (ridge, scale)) = (design.view()?, optional(&leverage)?, penalty);
    let work = || {
        let xi = Xi::new(Projection::new(&design, leverage, ScaledRidge { ridge, scale }), leverage);
        let Sums { total, own, row, projection_row, rows } = xi.sums(with_rows, with_projection_rows);
        ([total, own, row, projection_row], [rows, xi.projection.blocks, xi.bias])
    };
    let (sums, arrays) = run(py, threads, None, work)?;
    Ok((sums, arrays.map(|one| one.into_pyarray(py))))
}

#[pyfunction]
fn solve_debiasing<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    blocks: [Blocks<'py>; 3],
    scale: f64,
    threads: usize,
) -> PyResult<(Vector<'py>, f64)> {
    let design = design.view()?;
    let (leverage, inverse, bias) = (blocks[0].as_slice()?, blocks[1].as_slice()?, blocks[2].as_slice()?);
    let (solution, residual) =
        run(py, threads, None, || debias::solve(&design, leverage, inverse, bias, scale))?;
    Ok((solution.into_pyarray(py), residual))
}

#[pyfunction]
fn residual_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: Option<Blocks<'py>>,
    blocks: Blocks<'py>,
    threads: usize,
) -> PyResult<Vector<'py>> {
    let (design, leverage, blocks) = (design.view()?, optional(&leverage)?, blocks.as_slice()?);
    Ok(run(py, threads, None, || debias::residual_blocks(&design, leverage, blocks))?.into_pyarray(py))
}

#[pyfunction]
fn apply_blocks<'py>(
    py: Python<'py>,
    sizes: PyReadonlyArray1<'py, i64>,
    blocks: Blocks<'py>,
    values: PyReadonlyArray2<'py, f64>,
) -> PyResult<Matrix<'py>> {
    let (units, blocks, values) = (partition(Some(&sizes), 0)?, blocks.as_slice()?, values.as_array());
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
    module.add_function(wrap_pyfunction!(proportional_rows, module)?)?;
    module.add_function(wrap_pyfunction!(residual_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(solve_debiasing, module)?)?;
    module.add_function(wrap_pyfunction!(xi_parts, module)?)?;
    module.add_class::<sparse::SparseColumns>()?;
    calibration::register(module)?;
    crossed::register(module)?;
    draws::register(module)?;
    leave_out::register(module)
}
