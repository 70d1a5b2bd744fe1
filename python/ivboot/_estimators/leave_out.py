"""The regressions without each cluster or row, exactly as refits would give them.

Let R take residuals on some columns, and let R_g be its diagonal block for the unit g. Without that unit, a
product a'R b falls by (R a)_g' R_g^+ (R b)_g, and a coefficient d'b falls by d_g' R_g^+ (R b)_g. Each null
direction of R_g is a column, such as the dummy of a level, that goes with the unit. Every figure follows
from this for two such matrices: M, of the controls, and N, of the controls and the instruments.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ivboot._dependence.factor import Factor
from ivboot._design import rank
from ivboot._design.columns import SparseColumns
from ivboot._design.design import Model
from ivboot._design.fixed_effects import effects_of, orthonormal_columns, side_by_side
from ivboot._estimators.k_class import FULLER_CONSTANT
from ivboot._estimators.regression.listing import require_unchanged
from ivboot._runtime.matrices import chunks, densify
from ivboot._runtime.memory import require_memory
from ivboot._typing import Bools, Floats, Ints, Matrix

_NULL, _NO_VARIATION = 1e-9, 1e-12
_MOST_OPERATIONS, _MOST_ENTRIES = 1e10, 3e7


class Batch(NamedTuple):
    """Units of one size. Each has a few rows with the same sums of products as its own rows."""

    units: Ints
    basis: Floats
    """An orthonormal basis of the controls and then of the instruments, without the nested fixed effects."""
    values: Floats
    """M and then N times the outcome and the regressors, and then the vectors d."""


class Loss(NamedTuple):
    """What goes with each unit, for one of the matrices M and N. The first axis runs over the units."""

    products: Floats
    """How much the products of the variables fall, and below them the variables' coefficients."""
    n_columns: Floats
    null_squares: Floats
    """The squared length of each variable's residual, and then of each d, in the null directions."""


class Refits:
    """The units are the levels of `cluster`, or else the rows.

    Each column d of `directions` stands for the coefficient d'y of an exogenous column.
    """

    def __init__(self, model: Model, cluster: Factor | None, directions: Floats | None = None) -> None:
        design, partialled = model.design, model.sample.partialled
        self._model, self._width = model, partialled.shape[1]
        if cluster is None:
            design.dependence.require_rows("Leaving out each row")
        self._units = units = cluster or Factor("rows", np.arange(design.n_rows), design.n_rows)
        self._fitted = design.project(partialled)
        directions = partialled[:, :0] if directions is None else directions
        values = np.hstack([partialled, partialled - self._fitted, directions])
        self._nested_rank = np.zeros(units.n_levels)
        self._nested_squares = np.zeros((units.n_levels, directions.shape[1]))
        if cluster is None and (directions.size or not _is_quick(units, design.n_controls + design.rank)):
            # The block of a single row needs only its two leverages.
            leverages = np.column_stack([design.control_leverage(), design.projection_diagonal()])
            self._batches = [Batch(units.codes, np.sqrt(np.abs(leverages))[:, None], values[:, None])]
            self._n_controls, self.has_effective_f = 1, False
        else:
            self._batches = list(self._shortened(values))
            self._n_controls = design.n_controls - round(self._nested_rank.sum())
            self._orthonormalise()
            self.has_effective_f = _is_quick(units, self._n_controls + design.rank)
        self._m, self._n = self._loss(with_instruments=False), self._loss(with_instruments=True)
        copies = np.broadcast_to(np.square(design.dependence.root_copies), (design.n_rows, 1))[:, 0]
        self._n_obs = design.n_obs - np.bincount(units.codes, copies).round()
        self._rank = design.rank - self._n.n_columns + self._m.n_columns
        self._residual_df = self._n_obs - design.n_controls - design.rank + self._nested_rank.round()
        self._residual_df += self._n.n_columns

    def _shortened(self, values: Floats) -> Iterator[Batch]:
        """Take the nested effects out of the columns, and replace a long unit by the triangle of its QR."""
        problem, design, units = self._model.problem, self._model.design, self._units
        require_unchanged(problem.controls, problem.instruments)
        root, nested, parts = design.roots, [], list[Matrix]()
        for effect in effects_of(problem):
            if effect.factor.refines(units):
                nested.append(orthonormal_columns(effect, slice(None), root))
            else:
                parts.append(csr_array(orthonormal_columns(effect, slice(None), root) / root[:, None]))
        dropped = design.omissions.redundant_controls, design.omissions.spanned_instruments
        for source, names in zip((problem.controls, problem.instruments), dropped, strict=True):
            parts.append(source.select(np.flatnonzero(~np.isin(source.names, names))))
        effects = side_by_side(nested or [csr_array((design.n_rows, 0))])
        ends, sizes = np.cumsum([part.shape[1] for part in parts]), np.bincount(units.codes)
        self._first_instrument, self._squares, width = ends[-2], np.zeros(ends[-1]), ends[-1] + len(values.T)
        n_bytes = 24.0 * width * (np.minimum(sizes, width).sum() + sizes.max() + width)
        require_memory(n_bytes, "Leaving out each cluster", "Use fewer effects that cross the clusters.")
        order, starts = np.argsort(units.codes, kind="stable"), np.cumsum(sizes) - sizes
        for size in np.unique(sizes).tolist():
            same = np.flatnonzero(sizes == size)
            for chosen in (same[chunk] for chunk in chunks(len(same), size * width)):
                rows = order[(starts[chosen, None] + np.arange(size)).ravel()]
                found = [_used_columns(part[rows]) for part in parts]
                places = np.concatenate([used + at for (used, _), at in zip(found, [0, *ends], strict=False)])
                block = np.hstack([*(densify(part) * root[rows, None] for _, part in found), values[rows]])
                self._squares[places] += rank.squared_lengths(block[:, : len(places)])
                own = SparseColumns(csr_array(_used_columns(effects[rows])[1]), 1, len(nested) < 2)
                fitted = own.project(block)
                self._nested_rank[chosen] = own.leverage().reshape(-1, size).sum(axis=1)
                squares = np.square(fitted[:, len(places) + 2 * self._width :])
                self._nested_squares[chosen] = squares.reshape(len(chosen), size, -1).sum(axis=1)
                block = (block - fitted).reshape(len(chosen), size, -1)
                block = _triangle(block) if size > block.shape[2] else block
                columns = np.zeros((*block.shape[:2], ends[-1]))
                columns[..., places] = block[..., : len(places)]
                yield Batch(chosen, columns, block[..., len(places) :])

    def _orthonormalise(self) -> None:
        """Replace the batches' columns by a basis of the rank that the design found."""
        lengths = np.sqrt(np.where(self._squares > 0, self._squares, 1.0))
        stacked = np.vstack([batch.basis.reshape(-1, len(lengths)) for batch in self._batches])
        triangle, axes = _triangle(stacked), np.zeros((len(lengths), 0))
        controls, instruments = np.hsplit(np.diag(1 / lengths), [self._first_instrument])
        for new, count in ((controls, self._n_controls), (instruments, self._model.design.rank)):
            new = new - axes @ ((triangle @ axes).T @ (triangle @ new))
            _, singular, combinations = np.linalg.svd(triangle @ new, full_matrices=False)
            axes = np.hstack([axes, new @ combinations[:count].T / singular[:count]])
        self._batches = [batch._replace(basis=batch.basis @ axes) for batch in self._batches]

    def _loss(self, with_instruments: bool) -> Loss:
        parts, width = [], self._width
        for batch in self._batches:
            root, null = _inverse_root(batch.basis[..., : None if with_instruments else self._n_controls])
            values = np.delete(batch.values, np.arange(width) + (0 if with_instruments else width), axis=2)
            scaled, n_columns = root @ values, np.square(null).sum(axis=(1, 2)).round()
            parts.append((_t(scaled) @ scaled[..., :width], n_columns, np.square(null @ values).sum(axis=1)))
        order = np.argsort(np.concatenate([batch.units for batch in self._batches]))
        return Loss(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))

    @cached_property
    def _grams(self) -> tuple[Floats, Floats]:
        """The products of the outcome and the regressors without each unit, under M and under M - N.

        They are NaN if the other rows are mere rounding beside the unit, which then only seems to be fitted.
        """
        partialled, width = self._model.sample.partialled, self._width
        squares = np.maximum(self._m.null_squares, self._n.null_squares)[:, :width]
        is_dwarfing: Any = (squares > _NULL**2 * rank.squared_lengths(partialled)).any(axis=1)
        m = np.where(is_dwarfing[:, None, None], np.nan, self._m.products[:, :width])
        return partialled.T @ partialled - m, self._fitted.T @ self._fitted - m + self._n.products[:, :width]

    def estimates(self, kind: str) -> Floats:
        """A row for each unit with the coefficients of OLS, 2SLS, LIML or Fuller; NaN if there are none."""
        (whole, fitted), regressors = self._grams, self._model.sample.partialled[:, 1:]
        gram, axes = whole if kind == "ols" else fitted, np.linalg.inv(_triangle(regressors))
        exists = np.linalg.eigvalsh(axes.T @ np.nan_to_num(gram[:, 1:, 1:]) @ axes)[:, 0] > _NO_VARIATION
        if kind != "ols":
            exists &= (self._rank >= len(axes)) & (self._residual_df > 0)
        whole, gram, found = whole[exists], gram[exists], np.full((len(exists), len(axes)), np.nan)
        if kind in ("liml", "fuller"):
            least = np.linalg.eigvals(np.linalg.solve(whole, gram)).real.min(axis=1)
            k = least / (1 - least) - (kind == "fuller") * FULLER_CONSTANT / self._residual_df[exists]
            gram = gram - k[:, None, None] * (whole - gram)
        found[exists] = np.linalg.solve(gram[:, 1:, 1:], gram[:, 1:, :1])[..., 0]
        return found

    def coefficient_changes(self, mixes: Floats, with_instruments: bool, lengths: Floats) -> Floats:
        """How each d'w moves, where w is the unit's row of `mixes` times the variables.

        It is NaN where the other units do not identify the coefficient. `lengths` are those of the d.
        """
        loss, width = self._n if with_instruments else self._m, self._width
        is_lost = loss.null_squares[:, width:] + self._nested_squares > _NULL * lengths**2
        is_lost |= np.isnan(self._grams[0][:, :1, 0])
        return np.where(is_lost, np.nan, -(loss.products[:, width:] @ mixes[..., None])[..., 0])

    def classical_f(self) -> Floats:
        """A row for each unit, with the F of each regressor's first stage under errors of one variance."""
        whole, explained = (gram.diagonal(axis1=1, axis2=2)[:, 1:] for gram in self._grams)
        exists: Bools = ((self._rank > 0) & (self._residual_df > 0))[:, None]
        left = np.where(exists & (whole - explained > _NO_VARIATION * whole), whole - explained, np.nan)
        return np.maximum(explained, 0) / left * (self._residual_df / np.maximum(self._rank, 1))[:, None]

    def effective_f(self, n_parameters: int) -> Floats:
        """That of the one regressor, with a covariance that is robust and clustered by the units.

        Without the unit g, the residuals v become v + Q t for the basis Q and some vector t. So each other
        unit's score is its Q'[Q, v] times (t, 1), and one QR decomposition of those matrices serves every g.
        `n_parameters` is fixest's count for the whole first stage.
        """
        v = slice(3, 4)  # the values are M y, M x, N y and N x
        problem, count = self._model.problem, self._units.n_levels - 1
        moments = [_t(one.basis) @ np.dstack([one.basis, one.values[..., v]]) for one in self._batches]
        stacked = np.concatenate(moments)
        shared = stacked.reshape(len(stacked), -1)
        shared = _triangle(shared) if len(shared) > len(shared.T) else shared
        shared, traces = shared.reshape(-1, stacked.shape[2]), np.empty(len(stacked))
        for batch, own in zip(self._batches, moments, strict=True):
            for part in chunks(len(own), len(shared)):
                basis, controls = batch.basis[part], batch.basis[part, :, : self._n_controls]
                root = _inverse_root(basis)[0]
                n, m = root @ basis, _inverse_root(controls)[0] @ controls
                steps = (_t(n) @ (root @ batch.values[part, :, v]))[..., 0]
                steps = np.column_stack([steps, np.ones(len(steps))])
                weights = _t(n) @ n + np.diag(np.arange(basis.shape[2]) >= self._n_controls)
                weights[:, : self._n_controls, : self._n_controls] -= _t(m) @ m
                scores = (steps @ shared.T).reshape(len(steps), -1, basis.shape[2])
                left_out = own[part] @ steps[..., None]
                meat = _t(scores) @ scores - left_out @ _t(left_out)
                traces[batch.units[part]] = np.einsum("gij,gij->g", weights, meat)
        # fixest counts the levels of nested trends and controls, and not those of nested fixed effects.
        counted = n_parameters - self._n.n_columns
        controls_as_effects = problem.absorbed[len(problem.absorbed) - problem.n_absorbed_controls :]
        for groups in (*controls_as_effects, *(trend.groups for trend in problem.trends)):
            if groups.refines(self._units):
                counted -= np.bincount(self._units.codes[groups.example_rows()])
        spare = np.maximum(self._n_obs - counted, self._residual_df)
        whole, explained = (gram[:, 1, 1] for gram in self._grams)
        exists = ~np.isnan(self.classical_f()[:, 0]) & (traces > _NULL * (whole - explained) / self._n_obs)
        factor = spare / (self._n_obs - 1) * (count - 1) / count
        return np.maximum(explained, 0) * factor / np.where(exists, traces, np.nan)


def _is_quick(units: Factor, n_columns: int) -> bool:
    """Whether the effective F without each unit is affordable."""
    entries = units.n_levels * n_columns**2
    return entries <= _MOST_ENTRIES and entries * min(units.n_levels, n_columns**2) <= _MOST_OPERATIONS


def _used_columns(part: Matrix) -> tuple[Ints, Matrix]:
    """The places of the columns in which some rows may be nonzero, and those columns."""
    if isinstance(part, np.ndarray):
        return np.arange(part.shape[1]), part
    used = np.flatnonzero(np.bincount(part.indices, minlength=part.shape[1]))
    return used, part[:, used]


def _inverse_root(basis: Floats) -> tuple[Floats, Floats]:
    """For each unit's block R = I - Q Q': a matrix whose Gram matrix is R^+, and the null directions."""
    values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis @ _t(basis))
    is_null, rows = values[..., None] < _NULL, _t(vectors)
    return rows / np.sqrt(np.where(is_null, np.inf, values[..., None])), rows * is_null


def _triangle(matrices: Floats) -> Any:
    return np.linalg.qr(matrices, mode="r")


def _t(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)
