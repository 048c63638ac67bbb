"""The geometry of a grid, on which a kernel's weight depends only on the offset of two pixels.

So a kernel is evaluated once for each offset. The array of those weights is its stencil, which
`stencils` describes and applies.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Integers
from spbss_ext._input.coords import Space
from spbss_ext._kernels import Kernel, Ring, rings
from spbss_ext._points.sites import AUTO_NEIGHBORS, Sites, auto_edges, auto_ranks, rounding_slack

SLAB_ENTRIES = 2**18  # how many offsets a kernel is evaluated at in one go


@dataclass
class Lattice:
    """A lattice is the `Layout` of a raster. The pixel `index` lies at ``index @ steps``."""

    shape: tuple[int, ...]
    steps: Array
    space: Space
    timed: bool = False
    resolution: float = 0.0
    scattered: Sites | None = None  # the pixels in use as points, if no two of them touch

    def __post_init__(self) -> None:
        self.corner = (np.array(self.shape) - 1) @ np.abs(self.steps)
        self.slack = rounding_slack(self.corner[None], self.space.metric)

    @property
    def extent(self) -> float:
        return float(np.linalg.norm(self.corner))

    def spacing(self) -> float:
        if self.scattered:
            return self.scattered.spacing()
        return float(np.linalg.norm(self.steps, axis=1).min())

    def margins(self, distance: float) -> Integers:
        """Return how many pixels along each axis can lie within a distance."""
        pixels = (distance + self.slack) * np.linalg.norm(np.linalg.inv(self.steps), axis=0)
        return np.minimum(pixels * (1 + 1e-12), np.array(self.shape) - 1).astype(np.int64)

    def _lags(self, rows: range, margins: Integers) -> Array:
        """Return the lags of some row offsets, and of -margins..margins along the other axes."""
        offsets = np.meshgrid(rows, *(range(-m, m + 1) for m in margins[1:]), indexing="ij")
        return np.stack(offsets, axis=-1) @ self.steps

    def weights(self, kernel: Kernel, margins: Integers) -> tuple[Array, Array]:
        """Return the stencils of f(h) and of f(-h), for the kernel f.

        For a symmetric kernel the two are the same object.
        """
        shape = (margins[0] + 1, *(2 * margins[1:] + 1))
        kernel_margins = np.minimum(self.margins(kernel._reach), margins)
        inside = tuple(
            slice(m - o, m + o + 1) for m, o in zip(margins[1:], kernel_margins[1:], strict=True)
        )
        slab_rows = max(1, SLAB_ENTRIES // math.prod(shape[1:]))
        stencils = []
        for sign in (1,) if kernel._is_symmetric else (1, -1):
            stencil = np.zeros(shape)
            for begin in range(0, kernel_margins[0] + 1, slab_rows):
                end = min(begin + slab_rows, kernel_margins[0] + 1)
                lags = sign * self._lags(range(begin, end), kernel_margins)
                stencil[(slice(begin, end), *inside)] = kernel._weights(lags, self.slack)
            stencil[0].flat[: stencil[0].size // 2 + 1] = 0  # earlier pixels, and the pixel itself
            stencils.append(stencil)
        return stencils[0], stencils[-1]

    def auto_kernels(self) -> list[Ring]:
        """Return the rings of ``kernels='auto'``, from a central pixel's distances to others."""
        count = 2 * AUTO_NEIGHBORS[-1]
        margins = np.minimum(count // 2, np.array(self.shape) // 2)
        lags = self._lags(range(-margins[0], margins[0] + 1), margins)
        distances = np.sort(np.linalg.norm(lags, axis=-1), axis=None)[1 : count + 1]
        edges = auto_edges(distances[auto_ranks(len(distances))], self.slack)
        if self.scattered and self.scattered.spacing() > edges[1] + self.slack:
            return self.scattered.auto_kernels()
        return rings(edges)

    def check_work(self, kernels: Sequence[Kernel]) -> None:
        """Any reach is affordable here; differences are checked tile by tile."""

    def n_pairs(self, stencil: Array) -> float:
        """Sum a stencil over all pairs of pixels, which for zeros and ones counts the pairs.

        In a grid without gaps, an offset occurs prod(shape - |offset|) times.
        """
        for axis, size in enumerate(self.shape):
            offsets = np.arange(len(stencil)) - (len(stencil) // 2 if axis else 0)
            stencil = np.tensordot(size - np.abs(offsets), stencil, 1)
        return float(stencil)

    def halo(self, kernels: Sequence[Kernel]) -> Integers:
        """Return how many pixels the kernels reach along each axis. `Weights` are refused."""
        if graph := next((kernel for kernel in kernels if not kernel._is_spatial), None):
            raise ValueError(f"{graph} is not a function of the lag; use jd_sbss for it")
        return self.margins(max(kernel._reach for kernel in kernels))

    @property
    def size(self) -> int:
        return math.prod(self.shape)
