"""The test for white noise can use only rings that share no pair of sites.

Its chi-square limit needs the kernels' matrices to be independent, with mean zero, under white
noise. `why_unsuitable` checks the kernels' shapes. Kernels that merely touch share no pair of
scattered sites but may share many of a lattice, so `why_overlapping` counts those pairs.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Integers
from spbss_ext._kernels import Ball, Kernel, Radial, Ring
from spbss_ext._sample import Sample, SumRequest

MAX_SHARED_FRACTION = 0.01  # of a kernel's pairs, which may lie on its border with another
ANGLE_SLACK = 1e-9  # in degrees


@dataclass(frozen=True)
class Intersection:
    """The lags that two kernels both hold: an area, or else some edges, or nothing."""

    has_area: bool = False
    edges: Sequence[Kernel] = ()  # kernels that hold just the common edges


def _intersect(a: Radial, b: Radial) -> Intersection:
    """Find what two kernels have in common, from their time lags, distances and directions."""
    if a.lag is not None and b.lag is not None and a.lag != b.lag:
        return Intersection()
    lag = a.lag if b.lag is None else b.lag

    # Intersect the ranges of distance.
    starts = a._inner_edge, b._inner_edge
    low, high = max(distance for distance, _ in starts), min(a._reach, b._reach)
    closed = all(is_closed for distance, is_closed in starts if distance == low)
    if low > high or (low == high and not closed):
        return Intersection()
    outer = high if high > low else math.nextafter(low, math.inf)
    edges: list[Kernel] = [Ball(0, lag=lag)] if closed and low == 0 else []

    # Intersect the ranges of direction. Wedges that only touch share a ray, on one side or both.
    wedge = a if b.azimuth is None else b
    if a.azimuth is not None and b.azimuth is not None:
        offset = (b.azimuth - a.azimuth + 90) % 180 - 90
        half_angle_a, half_angle_b = a.tolerance or 0, b.tolerance or 0
        if abs(offset) > half_angle_a + half_angle_b - ANGLE_SLACK:
            for angle, sign in ((abs(offset), 1), (180 - abs(offset), -1)):
                if angle <= half_angle_a + half_angle_b + ANGLE_SLACK:
                    border = a.azimuth + sign * math.copysign(half_angle_a, offset)
                    edges.append(Ring(low, outer, closed, azimuth=border, tolerance=0, lag=lag))
            return Intersection(edges=edges)
    if high > low:
        return Intersection(has_area=True)
    arc = Ring(low, outer, True, azimuth=wedge.azimuth, tolerance=wedge.tolerance, lag=lag)
    return Intersection(edges=[arc])


def _rings_without_self(kernels: Sequence[Kernel]) -> list[Radial]:
    """Keep the rings and balls that do not pair a point with itself."""
    return [
        kernel
        for kernel in kernels
        if isinstance(kernel, Radial) and kernel._is_indicator and not kernel._self_weight(1)
    ]


def why_unsuitable(kernels: Sequence[Kernel]) -> str | None:
    """Say why the test cannot use these kernels at any sites, or return None if it can."""
    if others := [kernel for kernel in kernels if not _rings_without_self([kernel])]:
        return f"{others[0]} is not a ring that leaves out each point itself"
    pairs = itertools.combinations(_rings_without_self(kernels), 2)
    return next((f"{a} overlaps {b}" for a, b in pairs if _intersect(a, b).has_area), None)


def why_overlapping(sample: Sample, kernels: Sequence[Kernel], counts: Integers) -> str | None:
    """Say which two kernels share too many of the sample's pairs, or return None if none do.

    `counts` holds the number of pairs in each kernel.
    """
    p = sample.preview.values.shape[1]
    counts_only = SumRequest(sample.preview.values[0], np.zeros((p, 1)))
    for (a, m), (b, n) in itertools.combinations(
        zip(_rings_without_self(kernels), counts, strict=True), 2
    ):
        if edges := _intersect(a, b).edges:
            shared = int(sample.pair_sums(edges, counts_only).counts.sum())
            if shared > MAX_SHARED_FRACTION * min(m, n):
                return f"{a} overlaps {b} in {shared} pairs on their common edge"
    return None
