"""Checking the arguments of `fit_arrays`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ivboot._dependence.independent import Independent
from ivboot._errors import InputError
from ivboot._input.precision import is_small_integer, rounding_of
from ivboot._input.problem import Description, NamedMatrix, Problem, fingerprint_of, row_arguments
from ivboot._input.vcov.choice import with_vcov
from ivboot._options.checks import check_flag
from ivboot._runtime.matrices import densify
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Matrix, pd

_COPIED_ENTRIES = 1 << 22


def problem_from_arrays(
    y: Any, x: Any, instruments: Any, controls: Any = None, *, intercept: bool = True, **of_rows: Any
) -> Problem:
    """Check arrays, frames or sparse matrices. The options drop and repeat rows as in a formula."""
    given = {"y": y, "x": x, "instruments": instruments, "controls": controls}
    blocks = {name: _columns(value, name) for name, value in given.items() if value is not None}
    for name in ("y", "x", "instruments"):
        if name not in blocks or not blocks[name].names:
            raise InputError(f"{name} is empty.", "Give at least one column.")
    if len(blocks["y"].names) != 1:
        raise InputError(f"y has {len(blocks['y'].names)} columns.", "Give exactly one.")
    n_obs, endogenous = blocks["y"].values.shape[0], tuple(blocks["x"].names)
    if not n_obs:
        raise InputError("The data has no rows.")
    for name, block in blocks.items():
        _check_length(name, block.stored.shape[0], n_obs)
    options, cluster = row_arguments(of_rows), of_rows.get("cluster", ())
    is_pair = isinstance(cluster, list | tuple) and len(cluster) <= 2
    _check_indexes(given | options | ({f"cluster[{k}]": v for k, v in enumerate(cluster)} if is_pair else {}))
    if len(set(endogenous)) < len(endogenous):
        raise InputError(f"x has repeated column names: {', '.join(endogenous)}.", "Give each its own name.")
    blocks.setdefault("controls", NamedMatrix(np.empty((n_obs, 0)), ()))

    rows = _rows(blocks, options) if options else None
    if rows is not None and not isinstance(kept := rows.in_data, slice):
        blocks = {name: replace(block, stored=block.stored[kept]) for name, block in blocks.items()}
    problem = Problem(
        description=Description(
            blocks["y"].names[0],
            endogenous,
            index=y.index if hasattr(y, "iloc") else None,
            n_given_rows=n_obs,
        ),
        variables=_variables(blocks),
        instruments=_guarded(blocks["instruments"]),
        controls=_guarded(blocks["controls"]),
        dependence=Independent(blocks["y"].values.shape[0]),
        intercept=check_flag(intercept, "intercept"),
        variable_rounding=np.hstack([np.asarray(blocks[name].rounding) for name in ("y", "x")]),
    )
    return with_vcov(problem if rows is None else rows.complete(problem), of_rows.get("vcov"), rows, None)


def _guarded(block: NamedMatrix) -> NamedMatrix:
    """The regressions read the columns after the fit, when the caller may have reused the array.

    A small or narrow one is copied. A large one is only marked, so that a change is noticed.
    """
    if not isinstance(block.stored, np.ndarray):
        return block  # a sparse matrix is always a copy
    if block.stored.size <= _COPIED_ENTRIES or block.stored.dtype != np.float64:
        return replace(block, stored=block.stored.copy(order="K"))
    return replace(block, fingerprint=fingerprint_of(block.values))


def _variables(blocks: Mapping[str, NamedMatrix]) -> Floats:
    return np.hstack([densify(blocks["y"].values), densify(blocks["x"].values)])


def _rows(blocks: Mapping[str, NamedMatrix], options: Mapping[str, Any]) -> Any:
    """The `Rows` of the fit."""
    # Imported here, so that plain arrays need no pandas.
    from ivboot._input.data.row_columns import read_row_columns, repeat_rows, split_clusterings
    from ivboot._input.data.rows import complete_rows
    from ivboot._input.data.source import Source

    n_obs = blocks["y"].values.shape[0]
    source = Source({"row": np.arange(n_obs)})
    vectors = {name: _vector(value, name, n_obs) for name, value in options.items() if name != "cluster"}
    if (cluster := options.get("cluster")) is not None:
        cluster = densify(_sparse_values(cluster, "cluster")) if sparse.issparse(cluster) else cluster
        parts = [_vector(part, "cluster", n_obs) for part in split_clusterings(cluster, source)]
        vectors["cluster"] = parts[0] if len(parts) == 1 else parts
    width = sum(block.stored.size for block in blocks.values()) / n_obs
    source, given = repeat_rows(source, read_row_columns(source, vectors), 2 * width)
    rows = complete_rows([], given, source.n_rows)
    return rows.without_negligible(_variables(blocks)[rows.in_data]) if rows.has_extreme_weights else rows


def _vector(value: Any, argument: str, n_obs: int) -> Any:
    """A vector, or a matrix of one column, as a vector whose rows go by position."""
    if isinstance(value, str):
        raise InputError(f"{argument} is the text {value!r}.", "Give a vector, or use ivboot.fit for names.")
    value = densify(_sparse_values(value, argument)) if sparse.issparse(value) else value
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple | np.ndarray):
        value = np.array(value, dtype=object)
    shape = (len(value),) if isinstance(value, list | tuple) else np.shape(value)
    if len(shape) != 1 and shape[1:] != (1,):
        raise InputError(f"{argument} has shape {shape}.", "Give one per row.")
    _check_length(argument, shape[0], n_obs)
    if len(shape) == 2:
        value = value[value.columns[0]] if hasattr(value, "columns") else np.asanyarray(value)[:, 0]
    if hasattr(value, "iloc"):
        return value.reset_index(drop=True)
    return value if isinstance(value, list | tuple) or hasattr(value, "dtype") else list(value)


def _check_length(name: str, length: int, n_obs: int) -> None:
    if length != n_obs:
        raise InputError(f"{name} has {length:,} rows, but y has {n_obs:,}.", "Give one row per observation.")


def _check_indexes(arguments: dict[str, Any]) -> None:
    """Rows are matched by position, so pandas objects must agree on their order."""
    indexed = [(name, value.index) for name, value in arguments.items() if hasattr(value, "iloc")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"{name} and {indexed[0][0]} have different pandas indexes, so their rows may not match.",
                "Align them, or pass .to_numpy() to match rows by position.",
            )


def _columns(value: Any, argument: str) -> NamedMatrix:
    matrix: Matrix
    if sparse.issparse(value):
        matrix = _sparse_values(value, argument)
        names = _default_names(argument, matrix.shape[1])
    else:
        matrix, names = _dense_values(value, argument)
    if matrix.dtype != np.float64:  # whole numbers of one or two bytes, which are exact and finite
        return NamedMatrix(matrix, names, np.zeros(len(names)))
    _check_finite(matrix, names, argument)
    dtypes = _dtypes(value) * (1 if hasattr(value, "columns") else len(names))
    return NamedMatrix(matrix, names, rounding_of(matrix, dtypes))


def _default_names(argument: str, count: int) -> Sequence[str]:
    if count == 1 and argument in ("y", "x"):
        return (argument,)
    stem = {"instruments": "z", "controls": "w"}.get(argument, argument)
    return [f"{stem}{number}" for number in range(1, count + 1)]


def _sparse_values(value: Any, argument: str) -> sparse.csr_array:
    if value.dtype.kind not in "biuf":
        raise InputError(f"{argument} has type {value.dtype}.", "Give real numbers.")
    matrix = sparse.csr_array(
        value.reshape((-1, 1)) if value.ndim == 1 else value, dtype=np.float64, copy=True
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _dense_values(value: Any, argument: str) -> tuple[Floats, Sequence[str]]:
    if np.ma.is_masked(value):
        raise InputError(f"{argument} has masked entries.", "Drop those rows from every argument first.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{argument} is not rectangular.", "Give one row per observation.") from error
    if array.ndim not in (1, 2):
        hint = " For column names and formulas, use ivboot.fit." if isinstance(value, str) else ""
        raise InputError(f"{argument} has {array.ndim} dimensions.", f"Give a vector or a matrix.{hint}")
    array = array[:, None] if array.ndim == 1 else array
    if hasattr(value, "columns"):
        names: Sequence[str] = [str(name) for name in value.columns]
    elif getattr(value, "name", None) not in (None, "", "/"):  # the last is that of a Zarr array
        names = [str(value.name)]
    else:
        names = _default_names(argument, array.shape[1])
    for dtype, name in zip(_dtypes(value), names, strict=False):
        if str(dtype).lower().startswith(("categor", "enum")):
            raise InputError(
                f"{argument}: {name} is categorical.", "Convert it to numbers or dummies, or use ivboot.fit."
            )
    if is_small_integer(array.dtype):
        return array, names
    if array.dtype != np.float64:
        require_memory(8 * array.size, f"Converting {argument} to float64", "Pass dummies as scipy.sparse.")
    if array.dtype.kind == "O":
        array = _from_objects(array, names, argument)
    elif array.dtype.kind not in "biuf":
        raise InputError(f"{argument} has type {array.dtype}.", "Give real numbers.")
    return np.require(array, np.float64, "A"), names


def _dtypes(value: Any) -> list[Any]:
    return list(value.dtypes) if hasattr(value, "columns") else [getattr(value, "dtype", None)]


def _from_objects(array: Any, names: Sequence[str], argument: str) -> Floats:
    """Mixed or nullable frames: missing cells become NaN, and text is refused."""
    out = np.empty(array.shape)
    for column, name in enumerate(names):
        cells = np.where(pd.isna(array[:, column]), np.nan, array[:, column])
        kind = pd.api.types.infer_dtype(cells)
        if kind not in ("floating", "integer", "boolean", "decimal", "mixed-integer-float"):
            for row, cell in enumerate(cells):
                if isinstance(cell, str | bytes | complex) or not hasattr(cell, "__float__"):
                    raise InputError(
                        f"{argument}: {name} holds {cell!r} at index {row}.", "Give real numbers."
                    )
        out[:, column] = cells
    return out


def _check_finite(matrix: Matrix, names: Sequence[str], argument: str) -> None:
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(entries.sum()):  # one pass, and no array of flags
            return
    bad = ~np.isfinite(entries)
    if not bad.any():
        return
    first = int(np.argmax(bad))
    if isinstance(matrix, np.ndarray):
        row, column = divmod(first, matrix.shape[1])
    else:
        row, column = int(np.searchsorted(matrix.indptr, first, "right")) - 1, int(matrix.indices[first])
    where = argument if names[column] == argument else f"{argument}: {names[column]}"
    raise InputError(
        f"{where} is {('NaN' if np.isnan(entries.flat[first]) else 'infinite')} at index {row}.",
        "Drop such rows from every argument; ivboot.fit drops rows with missing values for you.",
    )
