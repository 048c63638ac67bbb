"""Building blocks of task graphs."""

from collections.abc import Callable, Sequence
from typing import Any

from spbss_ext._base.checks import require

from ..grid.streaming import add_all

delayed = require("dask", "dask").delayed
FAN_IN = 16


def total(parts: Sequence[Any], combine: Callable[..., Any] = add_all) -> Any:
    """Combine delayed parts on the workers, in a fixed order, and fetch the one result."""
    while len(parts) > 1:
        parts = [delayed(combine)(*parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)]
    return parts[0].compute()
