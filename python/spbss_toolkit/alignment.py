"""`SBSSResult.align` gives the components of a new fit the numbers and signs of an earlier one."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spbss_ext._base.runtime import quantile
from spbss_ext._base.types import Array, Data, Integers, Mask
from spbss_ext._base.warnings import silenced
from spbss_ext._input.arrays import is_lazy_frame, is_xarray
from spbss_ext._input.nodata import SAMPLE_ROWS
from spbss_ext._input.tables import column_names
from spbss_ext._result import SBSSResult, has_factors, source_covariance
from spbss_ext._result.shares import correlations, sequential_root

from .grid.cubes import Cube
from .grid.raster import TILE_ENTRIES

# A gross row lies so many spreads from the median, and adds this share to the sum of squares.
GROSS, GROSS_SHARE = 10, 0.1


def aligned(fit: SBSSResult, previous: SBSSResult, X: Data) -> SBSSResult:
    """Do the work of `SBSSResult.align`."""
    from scipy.optimize import linear_sum_assignment

    check_alignable(previous, r := len(fit.unmixing))
    between = _correlations(fit, previous, X)
    worth = between**2
    if has_factors(previous) and (covariance := source_covariance(previous)) is not None:
        # A factor counts by what it adds to those before it, or a near copy could take its partner.
        worth *= sequential_root(covariance).diagonal()[:, None] ** 2
    places, partners = linear_sum_assignment(worth, maximize=True)
    matched = between[places, partners]
    order = np.r_[partners, np.flatnonzero(~np.isin(np.arange(r), partners))]
    signs, agreement = np.ones(r), np.full(r, np.nan)
    signs[places], agreement[places] = np.where(matched < 0, -1, 1), np.abs(matched)
    return replace(
        fit,
        unmixing=fit.unmixing[order] * signs[:, None],
        mixing=fit.mixing.take(order, 1) * signs,
        sources=_arranged(fit.sources, order, signs),
        diagonalized=fit.diagonalized.take(order, 1).take(order, 2) * np.outer(signs, signs),
        agreement=agreement,
    )


def check_alignable(previous: SBSSResult, count: int | None) -> None:
    """Refuse to align a fit of so many components. None stands for a count that is not known."""
    if not isinstance(previous, SBSSResult):
        remedy = "; pass its .separation" if hasattr(previous, "separation") else ""
        kind = type(previous).__name__
        raise TypeError(f"previous must be the result of an estimator, not {kind}{remedy}")
    if count is not None and count < (needed := len(previous.unmixing)):
        raise ValueError(
            f"this fit has {count} components and the previous one {needed}, so their numbers "
            f"cannot be kept; fit at least {needed}, or start anew without aligning"
        )


def _correlations(fit: SBSSResult, previous: SBSSResult, X: Data) -> Array:
    """Return the correlations over X, with a row for each previous component."""
    if is_xarray(X) and len(X.sizes) > 2:
        X = Cube.of(X, spacing=1)
    q, ignored = len(previous.unmixing), _ignored_rows(fit, X)
    moments, begin = np.zeros((q + len(fit.unmixing) + 1,) * 2), 0
    for batch in _batches(X):
        with silenced():  # the fit has given the warnings about the data
            both = [
                each.transform(batch).reshape(-1, len(each.unmixing)) for each in (previous, fit)
            ]
        rows = np.column_stack([*both, np.ones(len(both[0]))])
        used = np.isfinite(rows).all(axis=1)
        if ignored is not None:
            used &= ~ignored[begin : begin + len(rows)]
        begin, rows = begin + len(rows), _without_gross_rows(rows[used])
        moments += rows.T @ rows
    if (n := moments[-1, -1]) < 3:
        raise ValueError(f"X has {n:.0f} complete rows, too few to match components; pass more")
    covariance = (moments - np.outer(moments[-1], moments[-1]) / n)[:-1, :-1]
    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return correlations(covariance[:q, q:], std[:q], std[q:])


def _without_gross_rows(sources: Array) -> Array:
    """Leave out any row so far from the others that it would decide the correlations alone.

    One gross error would make every component correlate with every other. Sources have a variance
    of 1 in their own fit, so no spread is taken as less than that.
    """
    if len(sources) == 0:
        return sources
    some = sources[:: len(sources) // SAMPLE_ROWS + 1]
    centre = np.median(some, axis=0)
    spread = np.maximum(quantile(np.abs(some - centre), 0.75), 1)
    limit = max(GROSS, math.sqrt(GROSS_SHARE * len(sources)))
    return sources[(np.abs(sources - centre) <= limit * spread).all(axis=1)]


def _ignored_rows(fit: SBSSResult, X: Data) -> Mask | None:
    """If X has the fit's own shape, mark its outliers and its masked pixels."""
    ignored = fit.outliers if fit.outliers is not None and fit.outliers.any() else None
    if np.ndim(fit.sources) > 2 and fit.n_samples < math.prod(fit.sources.shape[:-1]):
        masked = np.asarray(np.isnan(fit.sources[..., 0]))
        ignored = masked if ignored is None else ignored | masked
    if ignored is None:
        return None
    shape = (len(X),) if is_lazy_frame(X) or not hasattr(X, "shape") else X.shape[:-1]
    return ignored.ravel() if tuple(shape) == ignored.shape else None


def _batches(X: Data) -> Iterator[Data]:
    """Yield the rows in their order, in parts that fit in memory."""
    if isinstance(X, Cube):
        for tile in X.tiles(_height(X.shape)):
            yield X.table(tile.read().values.reshape(-1, X.shape[-1]))
    elif is_lazy_frame(X):
        yield from X.partitions
    elif (
        getattr(X, "ndim", 0) > 1
        and hasattr(X, "reshape")
        and not hasattr(X, "tocsr")
        and column_names(X) is None
    ):
        if hasattr(X, "compute_chunk_sizes") and math.isnan(X.shape[0]):
            X = X.copy().compute_chunk_sizes()
        for begin in range(0, len(X), step := _height(X.shape)):
            yield X[begin : begin + step]
    else:
        yield X


def _height(shape: tuple[int, ...]) -> int:
    return max(1, TILE_ENTRIES // max(1, math.prod(shape[1:])))


def _arranged(sources: Any, order: Integers, signs: Array) -> Any:
    """Reorder and flip the last axis. Lazy sources stay lazy, and those in a file stay on disk."""
    if sources is None:
        return None
    if is_xarray(sources):
        return sources.copy(data=_arranged(sources.data, order, signs))
    factors = signs.astype(sources.dtype)
    if not isinstance(sources, np.memmap):
        return np.take(sources, order, axis=-1) * factors
    with tempfile.TemporaryFile() as file:
        moved = np.memmap(file, sources.dtype, "w+", shape=sources.shape)
    for begin in range(0, len(sources), step := _height(sources.shape)):
        moved[begin : begin + step] = sources[begin : begin + step][..., order] * factors
    return moved
