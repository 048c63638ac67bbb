"""Which kernels the test for white noise can use: rings that share no pair."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import Integers
from spbss_ext._kernels import Ball, Kernel, Ring, self_weight
from spbss_ext._sample import Sample, SumRequest

SHARED_LIMIT = 0.01  # the share of a kernel's pairs that may lie on its border with another
ANGLE_SLACK = 1e-9


def _span(kernel: Ball | Ring) -> tuple[float, float, bool]:
    """Return the least and greatest distance, and whether the least belongs to the kernel."""
    if isinstance(kernel, Ring):
        return kernel.inner, kernel.outer, kernel.closed
    return 0, kernel.radius, True


def _meeting(a: Ball | Ring, b: Ball | Ring) -> tuple[bool, list[Kernel]]:
    """Say whether two kernels share an area, and else give kernels for the edges they share."""
    if a.lag is not None and b.lag is not None and a.lag != b.lag:
        return False, []
    lag = a.lag if b.lag is None else b.lag
    spans = _span(a), _span(b)
    low, high = max(s[0] for s in spans), min(s[1] for s in spans)
    closed = all(s[2] for s in spans if s[0] == low)
    if low > high or (low == high and not closed):
        return False, []
    outer = high if high > low else math.nextafter(low, math.inf)
    edges: list[Kernel] = [Ball(0, lag=lag)] if closed and low == 0 else []
    wedge = a if b.azimuth is None else b
    if a.azimuth is not None and b.azimuth is not None:
        turn = (b.azimuth - a.azimuth + 90) % 180 - 90
        reach_a, reach_b = a.tolerance or 0, b.tolerance or 0
        if abs(turn) > reach_a + reach_b - ANGLE_SLACK:
            for angle, sense in ((abs(turn), 1), (180 - abs(turn), -1)):
                if angle <= reach_a + reach_b + ANGLE_SLACK:
                    border = a.azimuth + sense * math.copysign(reach_a, turn)
                    edges.append(Ring(low, outer, closed, azimuth=border, tolerance=0, lag=lag))
            return False, edges
    if high > low:
        return True, []
    return False, [
        Ring(low, outer, True, azimuth=wedge.azimuth, tolerance=wedge.tolerance, lag=lag)
    ]


def _rings(kernels: Sequence[Kernel]) -> list[Ball | Ring]:
    return [
        kernel
        for kernel in kernels
        if isinstance(kernel, Ball | Ring) and not self_weight(kernel, 1)
    ]


def unsuitable(kernels: Sequence[Kernel]) -> str | None:
    """Say why the test's distribution cannot hold for these kernels, whatever the sites."""
    if others := [kernel for kernel in kernels if not _rings([kernel])]:
        return f"{others[0]} is not a ring that leaves out each point itself"
    pairs = itertools.combinations(_rings(kernels), 2)
    return next((f"{a} overlaps {b}" for a, b in pairs if _meeting(a, b)[0]), None)


def overlapping(sample: Sample, kernels: Sequence[Kernel], counts: Integers) -> str | None:
    """Say which kernels touch where these sites have pairs, as those of a lattice do."""
    p = sample.preview.values.shape[1]
    nothing = SumRequest(sample.preview.values[0], np.zeros((p, 1)))
    for (a, m), (b, n) in itertools.combinations(zip(_rings(kernels), counts, strict=True), 2):
        if edges := _meeting(a, b)[1]:
            shared = int(sample.pair_sums(edges, nothing).counts.sum())
            if shared > SHARED_LIMIT * min(m, n):
                return f"{a} overlaps {b} in {shared} pairs on their common edge"
    return None
