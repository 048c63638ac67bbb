"""Step 2: the local scatter matrix of each kernel, and the checks that kernels suit the data.

With sums over all i and j, and w = f(s_i - s_j), the three choices of `scatter` are:

    covariance    sum(w y_i y_j') / n, made symmetric (equation 2 of the paper)
    normalized    the same, divided by sqrt(sum(w^2) / n)
    difference    sum(w (y_i - y_j)(y_i - y_j)') / n
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.checks import check_size, listing, one_of, whole_number
from .._base.types import SCATTERS, Array, Integers
from .._base.warnings import KernelWarning, warn
from .._input.coords import warn_north_first
from .._kernels import (
    Kernel,
    Kernels,
    is_auto,
    parse_kernels,
)
from .._sample import Layout, PairSums, Sample, SumRequest
from .diagonalize import rotate
from .whitening import APPROXIMATE_PRECISION, Whitening


@dataclass(frozen=True, repr=False, eq=False)
class LocalScatter:
    """The scatter matrix of each kernel, and the number of pairs behind it."""

    matrices: Array  # (k, r, r)
    pair_counts: Integers
    noise: Array | None = None  # (k,): the standard deviation of an entry for whitened white noise


def whitened_scatter(
    sample: Sample,
    kernels: Sequence[Kernel],
    scatter: str,
    white: Whitening,
    covariance: Array | None = None,
) -> LocalScatter:
    """Return the scatter matrices of the whitened rows, whose `covariance` is by default I."""
    if white.after_sums:
        local = local_scatter(
            sample,
            kernels,
            scatter=scatter,
            centre=white.mean,
            matrix=None,
            second_moments=white.backward @ white.backward.T,
            precision=APPROXIMATE_PRECISION,
        )
        return replace(local, matrices=rotate(white.forward, local.matrices))
    return local_scatter(
        sample,
        kernels,
        scatter=scatter,
        centre=white.mean,
        matrix=white.forward.T,
        second_moments=np.eye(len(white.forward)) if covariance is None else covariance,
    )


def local_scatter(
    sample: Sample,
    kernels: Sequence[Kernel],
    *,
    scatter: str,
    centre: Array,
    matrix: Array | None,
    second_moments: Array,
    precision: float = SumRequest.precision,
) -> LocalScatter:
    """Return the scatter matrices of the rows (x - centre) @ matrix."""
    one_of("scatter", scatter, SCATTERS)
    sums = sample.pair_sums(
        kernels, SumRequest(centre, matrix, scatter == "difference", precision=precision)
    )
    check_counts(kernels, sums.counts, sample)
    matrices = scale_sums(sums, kernels, scatter, second_moments, sample)[:, 0]
    if not np.isfinite(matrices).all():
        raise ValueError("the local covariances overflow; rescale X or the kernel's weights")
    squares = sums.squares / sample.n
    noise = np.sqrt((squares if scatter == "covariance" else squares > 0) / sample.n)
    return LocalScatter(
        matrices, sums.counts.astype(np.int64), None if scatter == "difference" else noise
    )


def scale_sums(
    sums: PairSums, kernels: Sequence[Kernel], scatter: str, second_moments: Array, sample: Sample
) -> Array:
    """Add each row's pair with itself, and scale. `second_moments` is the mean of y y'."""
    matrices = sums.matrices / sample.n
    if scatter == "difference":
        return matrices
    own = [kernel._self_weight(sample.layout.space.dimensions) for kernel in kernels]
    for k, weight in enumerate(own):
        if weight:
            matrices[k] += weight * second_moments
    if scatter == "normalized":
        squares = sums.squares / sample.n + np.square(own)
        matrices /= np.sqrt(np.where(squares > 0, squares, 1))[:, None, None, None]
    return matrices


def check_kernel_count(kernels: Kernels, p: int, pca: int | None = None) -> None:
    """Refuse kernels that cannot be read, or are too many, before any pass over the data."""
    width = p if pca is None else whole_number("pca", pca, 1)
    if not is_auto(kernels):
        check_size(width, len(parse_kernels(kernels)))


def resolve_kernels(kernels: Kernels, sample: Sample) -> tuple[Kernel, ...]:
    """Turn the user's `kernels` into objects, and refuse those that cannot suit the data."""
    layout = sample.layout
    resolved = tuple(layout.auto_kernels()) if is_auto(kernels) else parse_kernels(kernels)
    check_size(sample.preview.values.shape[1], len(resolved))
    for kernel in resolved:
        check_applies(kernel, layout)
    if any(kernel._sector for kernel in resolved) and layout.space.metric != "haversine":
        warn_north_first(layout.space.names, "an azimuth")
    spatial = [kernel for kernel in resolved if kernel._is_spatial]
    for kernel in spatial:
        if kernel._time_lag is None and not kernel._sector and kernel._is_flat_over(layout.extent):
            raise _covers_all(kernel, layout)
    finest = min((k for k in spatial if k._reach > 0), key=lambda k: k._width, default=None)
    if finest and layout.resolution > finest._width / 100:
        warn(
            f"coords are stored to about {layout.resolution:.2g}, too coarse for {finest}; if they "
            "are float32, read them as float64, and subtract a local origin before any rounding",
            KernelWarning,
        )
    layout.check_work(spatial)
    return resolved


def check_applies(kernel: Kernel, layout: Layout) -> None:
    if kernel._time_lag is not None and not layout.timed:
        raise ValueError(f"{kernel} has a lag, so it needs time=, the time of each row")
    if kernel._sector and layout.space.dimensions != 2:
        raise ValueError(
            f"{kernel} has an azimuth, which needs 2 coordinates, not {layout.space.dimensions}; "
            "use Custom for directions in other dimensions"
        )


def _covers_all(kernel: Kernel, layout: Layout) -> ValueError:
    return ValueError(
        f"{kernel} holds every pair of points, so it says nothing about space: the extent of the "
        f"data is {layout.extent:.6g}. Use a smaller radius, in the units of the coordinates"
    )


def check_counts(kernels: Sequence[Kernel], counts: Array, sample: Sample) -> None:
    """Refuse kernels that hold every pair or, all together, none."""
    layout, n = sample.layout, sample.n
    pairs = list(zip(kernels, counts.tolist(), strict=True))
    for kernel, count in pairs:
        if kernel._is_indicator and count == n * (n - 1) // 2 and n > 3:
            raise _covers_all(kernel, layout)
    if empty := [kernel for kernel, count in pairs if count == 0]:
        message = (
            f"{listing(empty)} {'holds' if len(empty) == 1 else 'hold'} no pair of points. The "
            f"typical distance to the nearest neighbour is {layout.spacing():.4g} and the extent "
            f"of the data {layout.extent:.6g}; give radii in the units of the coordinates"
        )
        if any(kernel._time_lag for kernel in empty):
            message += ", and lags that separate two of the times"
        if len(empty) == len(kernels):
            raise ValueError(message)
        warn(message, KernelWarning)
