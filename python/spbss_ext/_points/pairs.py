"""Sums over the pairs of distinct rows. This is where the kernels meet the C++ core.

The core adds up y_i y_j' over shells and over weighted kernels. A shell is a range of the squared
distance, perhaps within a wedge of directions. `cpp/scatter/pair_sums.cpp` goes on from here.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.types import Array, Integers
from .._kernels import Kernel
from .._sample import PairSums, SumRequest
from .sites import EARTH_RADIUS, to_chord

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .._core import SiteIndex

SLAB_BYTES = 100 * 2**20  # of sorted rows, beyond which the core gathers them a slab at a time


# The core's shell: a range (low, high] of squared straight-line distances, and a wedge or None.
Shell = tuple[float, float, tuple[float, ...] | None]


def _shell(kernel: Kernel, metric: str, slack: float) -> Shell:
    """Return the shell that a kernel covers."""
    low, high = kernel._shell(slack, partial(to_chord, metric=metric))
    wedge = kernel._sector and (*kernel._sector, slack)
    return -1.0 if low < 0 else min(low, 1e153) ** 2, min(high, 1e153) ** 2, wedge


def _holds(shell: Shell, piece: Shell) -> bool:
    return shell[0] <= piece[0] and piece[1] <= shell[1] and shell[2] == piece[2]


def _disjoint_pieces(shells: dict[int, Shell]) -> list[Shell]:
    """Cut the shells of each wedge at their edges, and keep the pieces that some shell holds."""
    distinct, pieces = set(shells.values()), []
    for wedge in dict.fromkeys(shell[2] for shell in shells.values()):
        edges = sorted({edge for shell in distinct if shell[2] == wedge for edge in shell[:2]})
        pieces += [(low, high, wedge) for low, high in itertools.pairwise(edges)]
    return [
        piece
        for piece in pieces
        if piece in distinct or any(_holds(shell, piece) for shell in distinct)
    ]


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
    plain: dict[int, Shell] = {}
    weighted: dict[int, Any] = {}
    for i, kernel in enumerate(kernels):
        shell = _shell(kernel, metric, slack)
        if kernel._is_weighted(metric):
            function = None if kernel._is_indicator or kernel._decay else kernel._profile
            weighted[i] = (shell, kernel._decay, function)
        else:
            plain[i] = shell
    pieces = _disjoint_pieces(plain)
    if not (pieces or weighted):  # the shells are all empty
        pieces = [(0.0, 0.0, None)]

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
        for i, shell in plain.items():
            members[i, : len(pieces)] = [_holds(shell, piece) for piece in pieces]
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
