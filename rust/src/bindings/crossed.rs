//! The Python functions for large clusters that cross a large fixed effect.

use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1};
use pyo3::prelude::*;

use super::arrays::{PyCsr, Vector, partition};
use super::runner::run;
use crate::xi::crossed::{self, Maker, Wanted};

/// `ivboot._design.native.NativeMaker`.
#[derive(FromPyObject)]
struct PyMaker<'py> {
    sizes: PyReadonlyArray1<'py, i64>,
    levels: PyReadonlyArray1<'py, i64>,
    leading: PyReadonlyArray1<'py, f64>,
    others: PyCsr<'py>,
    root: PyCsr<'py>,
}

#[derive(FromPyObject)]
enum PyWanted<'py> {
    Root(PyReadonlyArray2<'py, f64>),
    Blocks(PyReadonlyArray1<'py, f64>),
}

#[pyfunction]
fn solve_triangles<'py>(
    py: Python<'py>,
    maker: PyMaker<'py>,
    wanted: PyWanted<'py>,
    mut solution: PyReadwriteArray1<'py, f32>,
    mut work: PyReadwriteArray1<'py, f32>,
    threads: usize,
) -> PyResult<f64> {
    let units = partition(Some(&maker.sizes), 0)?;
    let wanted = match &wanted {
        PyWanted::Root(root) => Wanted::Root(root.as_array()),
        PyWanted::Blocks(blocks) => Wanted::Blocks(&units, blocks.as_slice()?),
    };
    let maker = Maker {
        sizes: maker.sizes.as_slice()?,
        levels: maker.levels.as_slice()?,
        leading: maker.leading.as_slice()?,
        others: maker.others.view()?,
        root: maker.root.view()?,
    };
    let (solution, work) = (solution.as_slice_mut()?, work.as_slice_mut()?);
    run(py, threads, None, || crossed::solve(&maker, wanted, solution, work))
}

#[pyfunction]
fn apply_triangles<'py>(
    py: Python<'py>,
    sizes: PyReadonlyArray1<'py, i64>,
    triangles: PyReadonlyArray1<'py, f32>,
    vectors: PyReadonlyArray1<'py, f64>,
    threads: usize,
) -> PyResult<Vector<'py>> {
    let (sizes, triangles, vectors) = (sizes.as_slice()?, triangles.as_slice()?, vectors.as_slice()?);
    Ok(run(py, threads, None, || crossed::apply(sizes, triangles, vectors))?.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("MOST_PER_LEVEL", crossed::MOST_PER_LEVEL)?;
    module.add_function(wrap_pyfunction!(apply_triangles, module)?)?;
    module.add_function(wrap_pyfunction!(solve_triangles, module)?)
}
