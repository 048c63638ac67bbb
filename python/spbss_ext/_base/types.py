"""Type aliases, the choices of the options, and the defaults that entry points share."""

from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]  # always float64; NumPy's stubs often lose the width
Integers = NDArray[np.int64]
Ids = NDArray[np.uint32]
Mask = NDArray[np.bool_]

Scatter = Literal["covariance", "normalized", "difference"]
Metric = Literal["euclidean", "haversine"]
NanPolicy = Literal["raise", "omit"]
TransformName = Literal["ilr", "log", "normal_scores"] | None
Refine = bool | Literal["gaussian"]

SCATTERS: tuple[str, ...] = get_args(Scatter)
METRICS: tuple[str, ...] = get_args(Metric)
NAN_POLICIES: tuple[str, ...] = get_args(NanPolicy)
TRANSFORMS = ("ilr", "log", "normal_scores")

Data = Any
"""What a user passes: an array, a nested list, a data frame, an xarray object and so on."""

RowLabels = Any
"""A pandas index, or None. pandas is optional, so its type cannot be named."""

EPS = float(np.finfo(np.float64).eps)

TOL = 1e-10
MAX_SWEEPS = 10_000
