"""Type aliases."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]  # always float64; NumPy's stubs often lose the width
Integers = NDArray[np.int64]
Ids = NDArray[np.uint32]
Mask = NDArray[np.bool_]

Scatter = Literal["covariance", "normalized", "difference"]
Metric = Literal["euclidean", "haversine"]
NanPolicy = Literal["raise", "omit"]
Transform = Literal["ilr"] | None
RandomState = int | np.random.Generator | None

Data = Any
"""An array, a nested list or a data frame."""

EPS = float(np.finfo(np.float64).eps)
