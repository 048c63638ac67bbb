"""Sums over the pairs of distinct rows. This is where the kernels meet the C++ core.

The core adds up y_i y_j' over shells, which are ranges of the squared distance, and over weighted
kernels. `cpp/scatter/pair_sums.cpp` goes on from here.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._base.types import Array, Integers
from ._kernels import Custom, Kernel, Ring, decay_of, includes_zero, is_weighted, reach, sector_of
from ._sample import PairSums, SumRequest
from ._sites import EARTH_RADIUS, to_chord

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ._core import SiteIndex

SLAB_BYTES = 100 * 2**20  # of sorted rows, beyond which the core gathers them a slab at a time


def _shell(kernel: Kernel, metric: str, slack: float) -> tuple[float, float]:
    """Return (low, high]: the squared straight-line distances that a kernel covers."""
    high = min(to_chord(reach(kernel), metric) + slack, 1e153) ** 2
    if not isinstance(kernel, Ring) or includes_zero(kernel, slack):
        return -1.0, high
    low = min(to_chord(kernel.inner, metric) + (-slack if kernel.closed else slack), 1e153) ** 2
    return low, high


def search_pairs(
    search: "SiteIndex",
    values: Array,
    *,
    links: Integers,
    rows: SumRequest,
    kernels: Sequence[Kernel],
    metric: str,
    slack: float,
    threads: int,
    progress: Callable[[float], None] | None = None,
) -> PairSums:
    """Sum over the pairs of linked segments, with one search for all kernels.

    Balls and rings are cut into disjoint shells, so a pair is added once however they overlap.
    """
    plain: dict[int, tuple[float, float]] = {}
    weighted: dict[int, Any] = {}
    for i, kernel in enumerate(kernels):
        shell, sector = _shell(kernel, metric, slack), sector_of(kernel)
        function = kernel._weigh if isinstance(kernel, Custom) else None
        if is_weighted(kernel):
            weighted[i] = (*shell, decay_of(kernel), sector and (*sector, slack), function)
        else:
            plain[i] = shell

    # Cut at every edge, and keep the pieces that some kernel covers.
    shells = set(plain.values())
    edges = sorted(set().union(*shells))
    pieces = [
        (low, high)
        for low, high in itertools.pairwise(edges)
        if (low, high) in shells or any(a <= low and high <= b for a, b in shells)
    ]
    if not (pieces or weighted):  # the shells are all empty
        pieces = [(0.0, 0.0)]

    halves, totals = search.pair_sums(
        values,
        centre=rows.centre,
        matrix=rows.matrix,
        shells=pieces,
        weighted=list(weighted.values()),
        sphere_radius=EARTH_RADIUS if metric == "haversine" else 0.0,
        links=links,
        differences=rows.differences,
        n_sets=rows.n_sets,
        slab_bytes=SLAB_BYTES,
        threads=threads,
        progress=progress,
    )
    if [*pieces, *weighted] != [plain.get(i, i) for i in range(len(kernels))]:
        # The core's sums are not simply those of the kernels, so add up what belongs to each.
        members = np.zeros((len(kernels), len(halves)), bool)
        for i, (a, b) in plain.items():
            members[i, : len(pieces)] = [a <= low and high <= b for low, high in pieces]
        members[list(weighted), len(pieces) + np.arange(len(weighted))] = True
        halves, totals = (
            np.array([sums[member].sum(axis=0) for member in members]) for sums in (halves, totals)
        )
    return PairSums.of_halves(halves, totals[:, 0], totals[:, 1])


def graph_pairs(matrix: "csr_array", values: Array, rows: SumRequest) -> PairSums:
    """Sum over the entries of a sparse weight matrix, its diagonal included."""
    y = values - rows.centre
    y = y if rows.matrix is None else y @ rows.matrix
    symmetric = (matrix + matrix.T).tocoo()
    if rows.differences:
        sums = np.zeros_like(y)
        for j, column in enumerate(y.T):
            steps = symmetric.data * (column[symmetric.row] - column[symmetric.col])
            sums[:, j] = np.bincount(symmetric.row, steps, len(y)) / 2
    else:
        sums = matrix @ y / 2
    sets = zip(np.hsplit(y, rows.n_sets), np.hsplit(sums, rows.n_sets), strict=True)
    halves = np.array([[a.T @ b for a, b in sets]])
    linked = (abs(matrix) + abs(matrix.T)).tocoo()
    count = np.count_nonzero(linked.data[linked.row < linked.col])
    return PairSums.of_halves(halves, np.array([count]), np.array([np.sum(matrix.data**2) / 2]))
