"""The geometry of a grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Array, Integers
from .._kernels.shapes import Kernel, Ring, Weights, reach, rings, weigh
from .._points.geometry import rounding_slack
from .._points.sites import AUTO_NEIGHBORS, auto_edges


@dataclass
class Lattice:
    """Pixel `index` lies at ``index @ steps``."""

    shape: tuple[int, ...]
    steps: Array
    metric: str = "euclidean"
    timed: bool = False
    coarseness: float = 0.0

    def __post_init__(self) -> None:
        self.dimensions = len(self.shape)
        self.corner = (np.array(self.shape) - 1) @ np.abs(self.steps)
        self.slack = rounding_slack(self.corner[None], self.metric)

    @property
    def extent(self) -> float:
        return float(np.linalg.norm(self.corner))

    def spacing(self) -> float:
        return float(np.linalg.norm(self.steps, axis=1).min())

    def margins(self, distance: float) -> Integers:
        """Return how many pixels along each axis can lie within a distance."""
        pixels = (distance + self.slack) * np.linalg.norm(np.linalg.inv(self.steps), axis=0)
        return np.minimum(pixels * (1 + 1e-12), np.array(self.shape) - 1).astype(np.int64)

    def lags(self, margins: Integers) -> Array:
        return (np.moveaxis(np.indices(tuple(2 * margins + 1)), 0, -1) - margins) @ self.steps

    def weights(self, kernel: Kernel, margins: Integers) -> Array:
        """Return the kernel at the offsets -margins..margins, with 0 for the pixel itself."""
        weights = weigh(kernel, self.lags(margins), self.slack)
        weights[tuple(margins)] = 0
        return weights

    def auto_kernels(self) -> list[Ring]:
        count = 2 * AUTO_NEIGHBORS[-1]
        margins = np.minimum(count // 2, np.array(self.shape) // 2)
        distances = np.sort(np.linalg.norm(self.lags(margins), axis=-1), axis=None)
        return rings(auto_edges(distances[1 : count + 1], self.slack))

    def check_work(self, kernels: Sequence[Kernel]) -> None:
        """Any reach is affordable here; differences are checked tile by tile."""

    def n_pairs(self, weights: Array) -> float:
        """Sum weights by offset over all ordered pairs of pixels."""
        for size in self.shape:
            weights = np.tensordot(
                size - np.abs(np.arange(len(weights)) - len(weights) // 2), weights, 1
            )
        return float(weights)

    def halo(self, kernels: Sequence[Kernel]) -> Integers:
        if graph := next((kernel for kernel in kernels if isinstance(kernel, Weights)), None):
            raise ValueError(f"{graph} is not a function of the lag; use jd_sbss for it")
        return self.margins(max(map(reach, kernels)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)
