"""Type aliases shared by all layers, and a stand-in for pandas that keeps `import ivboot` quick."""

from __future__ import annotations

import importlib
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array, sparray, spmatrix


class _Pandas:
    """It imports pandas when one of its names is first used. A fit of plain arrays never does."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("pandas"), name)


if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
else:
    pd, Axes = _Pandas(), Any

Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Floats | csr_array
Interval: TypeAlias = tuple[float, float]


class Frame(Protocol):
    """A pandas or polars frame."""

    @property
    def columns(self) -> Any: ...


Data: TypeAlias = Frame | Mapping[str, Any] | str | os.PathLike[str]
ClusterIds: TypeAlias = str | ArrayLike | Sequence[str | ArrayLike]
MatrixLike: TypeAlias = ArrayLike | sparray | spmatrix
RidgeRule: TypeAlias = Literal["auto", "published", "trace"]
MultiplierKind: TypeAlias = Literal["rademacher", "normal", "residual"]
EstimatorName: TypeAlias = Literal["ols", "tsls", "liml", "ujive", "debiased_jive", "fuller"]
RegressionKind: TypeAlias = Literal["ols", "tsls", "liml", "fuller", "first_stage", "reduced_form"]
TableFormat: TypeAlias = Literal["markdown", "latex", "csv"]
MethodName: TypeAlias = Literal[
    "bootstrap_ar",
    "jackknife_ar",
    "crossfit_ar",
    "robust_ar",
    "ridge_jackknife_ar",
    "sup_score",
    "regularized_ar",
    "jackknife_lm",
    "leave_out_f",
    "empirical_ar",
    "jackknife_k",
    "debiased_score",
    "bootstrap_clr",
    "robust_clr",
    "robust_lm",
    "calibrated_ar",
]
