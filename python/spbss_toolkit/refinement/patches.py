"""Compact sets of sites, and the filters that turn sources there into innovations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Ids, Integers

from ..fields.matern import Matern
from ..fields.vecchia import Conditioning, Ordering

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NEIGHBORS = 12  # that a filter predicts from
SCALE_NEIGHBORS = 8
PATCH_SITES = 2**15  # whose filters are held at once
RUN = 256  # sites in a row along the spatial sort, which lie together


@dataclass(frozen=True)
class Predictor:
    """Kriging from earlier neighbours. If `intrinsic`, it is blind to the local level."""

    model: Matern
    intrinsic: bool


@dataclass(frozen=True)
class Filter:
    matrix: "csr_array"
    log_determinant: float


def rows_as_matrix(weights: Array, columns: Ids | Integers, width: int) -> "csr_array":
    from scipy.sparse import csr_array

    starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
    indices = columns.ravel().astype(np.int32, copy=False)
    return csr_array((weights.ravel(), indices, starts), shape=(len(weights), width))


class Patch:
    """Some sites, which are its targets, and the `rows` of the ordering that they depend on."""

    def __init__(
        self, ordering: Ordering, targets: Integers, neighbors: Ids, threads: int | None = None
    ) -> None:
        """The targets come in spatial order, with a list of earlier neighbours for each."""
        self.ordering = ordering
        self.targets = targets.astype(np.uint32)
        self._sites = Conditioning(ordering, self.targets, neighbors)
        self.n = len(targets)
        self.threads = threads or ordering.threads
        sites = np.column_stack([neighbors, self.targets])
        self.rows, self._columns = np.unique(sites.ravel(), return_inverse=True)
        self._columns = self._columns.astype(np.int32)
        self._filters: dict[Predictor, Filter] = {}

    @classmethod
    def sample(cls, ordering: Ordering, size: int) -> "Patch":
        """Take evenly spread runs of about `size` sites in all."""
        targets = ordering.spatial[~ordering.outside_sample(size, RUN)[ordering.spatial]]
        return cls(ordering, targets, ordering.neighbors(targets, NEIGHBORS))

    def filters(self, predictors: Sequence[Predictor]) -> list[Filter]:
        """Several at once cost less than one at a time."""
        if new := [each for each in dict.fromkeys(predictors) if each not in self._filters]:
            for group, arguments in self._sites.calls([each.model for each in new]):
                arguments |= {"threads": self.threads}
                intrinsic = [new[j].intrinsic for j in group]
                found = core.innovation_weights(**arguments, sum_to_one=intrinsic)
                for j, weights in zip(group, found, strict=True):
                    matrix = rows_as_matrix(weights, self._columns, len(self.rows))
                    self._filters[new[j]] = Filter(matrix, float(np.log(weights[:, -1]).sum()))
        return [self._filters[each] for each in predictors]

    def filter(self, predictor: Predictor) -> Filter:
        return self.filters([predictor])[0]

    @cached_property
    def nearest(self) -> Ids:
        """For each target, itself or a twin and then the nearest other targets."""
        points = self.ordering.points[self.targets]
        count = min(SCALE_NEIGHBORS + 1, self.n)
        return core.NearestSites(points).nearest(points, count, self.threads)[0]

    @cached_property
    def _averaging(self) -> "csr_array":
        others = self.nearest != np.arange(self.n)[:, None]
        return rows_as_matrix(others / others.sum(axis=1, keepdims=True), self.nearest, self.n)

    def nearby(self, innovations: Array) -> Array:
        """Return the mean size of the innovations around each target."""
        return self._averaging @ np.abs(innovations)


def sum_over_patches(ordering: Ordering, size: int, term: Callable[[Patch], Array]) -> Array:
    """Cover the sites with patches of at most `size`. A thread holds one at a time."""
    neighbors = ordering.neighbors(np.arange(len(ordering.rows)), NEIGHBORS)
    parts = np.array_split(ordering.spatial, -(-len(neighbors) // size))
    terms = Runtime(ordering.threads).map(
        lambda targets: term(Patch(ordering, targets, neighbors[targets], threads=1)), parts
    )
    return np.asarray(sum(terms))
