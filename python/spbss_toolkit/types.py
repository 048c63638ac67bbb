"""Type aliases, choices and defaults that several parts of the toolkit share."""

from typing import Literal, get_args

import numpy as np

Search = Literal["nearest", "spread"]
Placement = tuple[float, ...]  # a to f: x = a col + b row + c, y = d col + e row + f
RandomState = int | np.random.Generator | None
SEARCHES: tuple[str, ...] = get_args(Search)
N_NEIGHBORS = 32
N_BOOT = 200
ALPHA = 0.05
