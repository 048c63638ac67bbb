"""The filters that turn sources into innovations, held for one patch of sites at a time.

Row i of a filter holds minus the weights for kriging site i from its nearest earlier sites, and 1
for the site itself, all over the kriging standard deviation. That is Vecchia's approximation to the
inverse Cholesky factor of the covariance matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime, cached_property
from spbss_ext._base.types import Array, Ids, Integers
from spbss_ext._sites import Sites

from ..fields.matern import Matern
from ..fields.vecchia import ConditioningSets, Ordering

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FILTER_NEIGHBORS = 12  # that a filter predicts from
SCALE_NEIGHBORS = 8
PATCH_SITES = 2**15  # whose filters are held at once
RUN = 256  # sites in a row along the spatial sort, which lie together


@dataclass(frozen=True)
class FilterModel:
    """A covariance model. If `intrinsic`, its kriging weights sum to 1, so it ignores the mean."""

    model: Matern
    intrinsic: bool


@dataclass(frozen=True)
class Filter:
    """A sparse matrix from the rows of a patch to the innovations at its targets."""

    matrix: "csr_array"
    log_determinant: float


def ordering_of(sites: Sites) -> Ordering:
    """Order sites for the filters. Only among few of them does a single row matter."""
    ordering = Ordering(sites)
    return ordering.by_local_geometry() if len(ordering.rows) <= PATCH_SITES else ordering


def rows_as_matrix(weights: Array, columns: Ids | Integers, width: int) -> "csr_array":
    """Return the sparse matrix that has these weights in these columns of each row."""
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
        self._sites = ConditioningSets(ordering, self.targets, neighbors)
        self.n = len(targets)
        self.threads = threads or ordering.threads
        sites = np.column_stack([neighbors, self.targets])
        self.rows, self._columns = np.unique(sites.ravel(), return_inverse=True)
        self._columns = self._columns.astype(np.int32)
        self._filters: dict[FilterModel, Filter] = {}

    @classmethod
    def sample(cls, ordering: Ordering, size: int) -> "Patch":
        """Take evenly spread runs of about `size` sites in all."""
        targets = ordering.spatial[~ordering.outside_sample(size, RUN)[ordering.spatial]]
        return cls(ordering, targets, ordering.neighbors(targets, FILTER_NEIGHBORS))

    def filters(self, filter_models: Sequence[FilterModel]) -> list[Filter]:
        """Return the filters of some models. Several at once cost less than one at a time."""
        if new := [each for each in dict.fromkeys(filter_models) if each not in self._filters]:
            for group, arguments in self._sites.calls([each.model for each in new]):
                arguments |= {"threads": self.threads}
                intrinsic = [new[j].intrinsic for j in group]
                weights_by_model = core.innovation_weights(**arguments, sum_to_one=intrinsic)
                for j, weights in zip(group, weights_by_model, strict=True):
                    matrix = rows_as_matrix(weights, self._columns, len(self.rows))
                    self._filters[new[j]] = Filter(matrix, float(np.log(weights[:, -1]).sum()))
        return [self._filters[each] for each in filter_models]

    def filter(self, filter_model: FilterModel) -> Filter:
        return self.filters([filter_model])[0]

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

    @property
    def own_columns(self) -> Integers:
        """The place of each target among the `rows`."""
        return self._columns.reshape(self.n, -1)[:, -1]

    def local_means(self, values: Array) -> Array:
        """Return for each target the mean of the values at the nearest other targets."""
        return self._averaging @ values

    def local_sizes(self, innovations: Array) -> Array:
        """Return the mean size of the innovations around each target."""
        return self.local_means(np.abs(innovations))


def nugget_shares(patch: Patch, models: Sequence[Matern]) -> Array:
    """Return for each model the share of its innovations' variance that comes from its nugget."""
    filters = patch.filters([FilterModel(model, intrinsic=False) for model in models])
    gains = [np.sum(each.matrix.data**2) / patch.n for each in filters]
    return np.array([model.nugget * gain for model, gain in zip(models, gains, strict=True)])


def sum_over_patches(ordering: Ordering, size: int, term: Callable[[Patch], Array]) -> Array:
    """Add up a term over patches that cover the sites. A thread holds one at a time."""
    neighbors = ordering.neighbors(np.arange(len(ordering.rows)), FILTER_NEIGHBORS)
    parts = np.array_split(ordering.spatial, -(-len(neighbors) // size))
    terms = Runtime(ordering.threads).map(
        lambda targets: term(Patch(ordering, targets, neighbors[targets], threads=1)), parts
    )
    return np.asarray(sum(terms))
