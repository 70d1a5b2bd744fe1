//! The Python extension `ivboot._core`. `_core.pyi` documents its functions.

#[cfg(target_os = "linux")]
mod allocator;
mod arrays;
mod crossed;
mod leave_out;
mod runner;
mod sparse;

use ndarray::Array2;
use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::bootstrap::{Bootstrap, Multipliers};
use crate::design::cells;
use crate::design::projection::{Penalty, Projection};
use crate::linalg::dense;
use crate::multipliers::Generator;
use crate::signs::sweep::Precision;
use crate::signs::{kernels, sweep};
use crate::xi::debias;
use crate::xi::{Sums, Xi};
use arrays::{PyDesign, PyFeatures};
use runner::run;

type Vector<'py, T = f64> = Bound<'py, PyArray1<T>>;
type Matrix<'py> = Bound<'py, PyArray2<f64>>;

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
        || Projection::each(&design, leverage, &[Penalty { ridge: 0.0, scale: 1.0 }], blocks).remove(0);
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
    let penalties: Vec<_> = penalties.into_iter().map(|(ridge, scale)| Penalty { ridge, scale }).collect();
    run(py, threads, None, || {
        Projection::each(&design, leverage, &penalties, |projection| {
            let Sums { total, own, row, projection_row } =
                Xi::new(projection).sums(with_rows, with_projection_rows);
            [total, own, row, projection_row]
        })
    })
}

#[pyfunction]
fn xi_blocks<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    leverage: PyReadonlyArray1<'py, f64>,
    inverse: PyReadonlyArray1<'py, f64>,
    penalty: (f64, f64),
    threads: usize,
) -> PyResult<([Vector<'py>; 3], f64)> {
    let (design, leverage, inverse) = (design.view()?, leverage.as_slice()?, inverse.as_slice()?);
    let penalty = Penalty { ridge: penalty.0, scale: penalty.1 };
    let (blocks, residual) = run(py, threads, None, || {
        let Xi { projection, bias, .. } = Projection::each(&design, leverage, &[penalty], Xi::new).remove(0);
        let scale = dense::dot(&projection.blocks, &projection.blocks).sqrt();
        let (debiasing, residual) = debias::solve(&design, leverage, inverse, &bias, scale);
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

#[derive(FromPyObject)]
enum Source<'py> {
    Seeded(String, u64),
    Given(PyReadonlyArray2<'py, f64>),
}

fn seeded<'a>(kind: &str, seed: u64) -> PyResult<Multipliers<'a>> {
    match kind {
        "rademacher" => Ok(Multipliers::Rademacher(Generator::new(seed))),
        "normal" => Ok(Multipliers::Normal(Generator::new(seed))),
        "residual" => Ok(Multipliers::Resampled(Generator::new(seed))),
        _ => Err(PyValueError::new_err(format!("unknown multipliers {kind:?}"))),
    }
}

fn precision(is_single: bool) -> Precision {
    if is_single { Precision::Single } else { Precision::Double }
}

/// `ivboot._design.native.Draws`.
#[derive(FromPyObject)]
struct Draws<'py> {
    values: PyReadonlyArray2<'py, f64>,
    pairs: Vec<(usize, usize)>,
    multipliers: Source<'py>,
    count: usize,
    single_precision: bool,
}

#[pyfunction]
fn bootstrap_grams<'py>(
    py: Python<'py>,
    design: PyDesign<'py>,
    penalty: (f64, f64),
    diagonals: [PyReadonlyArray1<'py, f64>; 2],
    draws: Draws<'py>,
    threads: usize,
    report: Py<PyAny>,
) -> PyResult<Matrix<'py>> {
    let (design, penalty) = (design.view()?, Penalty { ridge: penalty.0, scale: penalty.1 });
    let (diagonals, values) = ([diagonals[0].as_slice()?, diagonals[1].as_slice()?], draws.values.as_array());
    let multipliers = match &draws.multipliers {
        Source::Seeded(kind, seed) => seeded(kind, *seed)?,
        Source::Given(given) => Multipliers::Given(given.as_array()),
    };
    let (pairs, count, precision) = (&draws.pairs, draws.count, precision(draws.single_precision));
    let work =
        || Bootstrap::new(&design, penalty, diagonals, values, pairs).grams(multipliers, count, precision);
    Ok(run(py, threads, Some(report), work)?.into_pyarray(py))
}

#[pyfunction]
fn multipliers<'py>(
    py: Python<'py>,
    seed: u64,
    kind: &str,
    n_units: usize,
    first_draw: usize,
    n_draws: usize,
) -> PyResult<Matrix<'py>> {
    let source = seeded(kind, seed)?;
    let by_unit = run(py, 1, None, || {
        let mut out = Array2::zeros((n_units, n_draws));
        for (unit, mut row) in out.rows_mut().into_iter().enumerate() {
            source.fill(unit, first_draw, n_units, row.as_slice_mut().expect("contiguous"));
        }
        out
    })?;
    Ok(by_unit.reversed_axes().into_pyarray(py))
}

#[pyfunction]
fn signed_sums<'py>(
    py: Python<'py>,
    values: PyReadonlyArray2<'py, f64>,
    seed: u64,
    mut out: PyReadwriteArray2<'py, f64>,
    path: &str,
    single_precision: bool,
    threads: usize,
) -> PyResult<()> {
    let found = kernels::simd_paths().into_iter().find(|(name, _)| *name == path);
    let (_, arch) = found.ok_or_else(|| PyValueError::new_err(format!("this CPU has no path {path:?}")))?;
    let (values, out) = (values.as_array(), out.as_array_mut());
    run(py, threads, None, || {
        sweep::signed_sums(values, Generator::new(seed), arch, precision(single_precision), out)
    })
}

#[pyfunction]
fn simd_paths() -> Vec<&'static str> {
    kernels::simd_paths().into_iter().map(|(name, _)| name).collect()
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // `run` turns panics into Python errors, so they need not be printed as well. The hook is this library's own.
    std::panic::set_hook(Box::new(|_| {}));
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("RELEASE_BUILD", !cfg!(debug_assertions))?;
    module.add_function(wrap_pyfunction!(apply_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(bootstrap_grams, module)?)?;
    module.add_function(wrap_pyfunction!(control_leverage, module)?)?;
    module.add_function(wrap_pyfunction!(distinct_rows, module)?)?;
    module.add_function(wrap_pyfunction!(multipliers, module)?)?;
    module.add_function(wrap_pyfunction!(projection_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(residual_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(signed_sums, module)?)?;
    module.add_function(wrap_pyfunction!(simd_paths, module)?)?;
    module.add_function(wrap_pyfunction!(xi_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(xi_sums, module)?)?;
    module.add_class::<sparse::SparseColumns>()?;
    crossed::register(module)?;
    leave_out::register(module)
}
