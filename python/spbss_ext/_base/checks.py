"""Checks of single options, of the size of a problem, and of optional dependencies."""

import importlib
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from typing import Any

MAX_VARIABLES = 4096
MAX_KERNELS = 1000
MAX_MATRIX_ENTRIES = 2**27
MAX_PAIRS = 1e11


def number(name: str, value: Any, *, positive: bool = False, signed: bool = False) -> float:
    """Return a finite float that is not negative, unless `signed`."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result) or (result < 0 and not signed) or (result == 0 and positive):
        bound = " above 0" if positive else "" if signed else ", 0 or more"
        raise ValueError(f"{name} must be a finite number{bound}, not {value!r}")
    return result


def whole_number(name: str, value: Any, low: int, high: int = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        span = f"at least {low}" if high == 2**62 else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, not {value}")
    return int(value)


def probability(name: str, value: Any) -> float:
    if not 0 < number(name, value, signed=True) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}")


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Join items for a message, and count those that do not fit."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_size(n_variables: int, n_kernels: int = 1) -> None:
    """Refuse a problem whose p x p matrices would be too large or too many."""
    if n_variables > MAX_VARIABLES:
        raise ValueError(
            f"{n_variables} variables exceed the limit of {MAX_VARIABLES}; separate only their "
            "leading principal components, such as with pca=50, which takes points in memory"
        )
    if n_kernels > MAX_KERNELS:
        raise ValueError(f"{n_kernels} kernels exceed the limit of {MAX_KERNELS}; use wider rings")
    check_entries(n_variables, n_kernels)


def check_entries(n_variables: int, n_matrices: int) -> None:
    if n_matrices * n_variables**2 > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{n_matrices} matrices of {n_variables} x {n_variables} exceed the limit of "
            f"{MAX_MATRIX_ENTRIES} entries; use fewer kernels or variables"
        )


def pair_limit() -> float:
    return float(os.environ.get("SPBSS_MAX_PAIRS") or MAX_PAIRS)


def check_pairs(kernel: Any, pairs: float) -> None:
    """Refuse a kernel that is estimated to hold so many pairs that it would take hours."""
    if pairs > pair_limit():
        raise ValueError(
            f"{kernel} reaches about {pairs:.1e} pairs, above the limit of {pair_limit():.0e}; use "
            "a smaller radius, in the units of the coordinates, or raise the limit with the "
            "environment variable SPBSS_MAX_PAIRS"
        )


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which comes with the '{extra}' extra: "
            f"pip install 'spbss-ext[{extra}]'",
            name=module,
        ) from error
