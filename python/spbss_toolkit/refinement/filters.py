"""The filters that turn sources into innovations, held for one patch of sites at a time.

Row i of a filter holds minus the weights for kriging site i from its nearest earlier sites, and 1
for the site itself, all over the kriging standard deviation. That is Vecchia's approximation to the
inverse Cholesky factor of the covariance matrix.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Ids, Integers
from spbss_ext._points.sites import Sites

from ..fields.matern import Matern
from ..fields.neighbors import nearest_others, snapping_grid
from ..fields.vecchia import ConditioningSets, Ordering
from ..threads import in_threads

FILTER_NEIGHBORS = 12  # that a filter predicts from
SCALE_NEIGHBORS = 8
PATCH_SITES = 2**15  # whose filters are held at once
SPACING_STEPS = 2**16
RUN = 256  # sites in a row along the spatial sort, which lie together


@dataclass(frozen=True)
class FilterModel:
    """A covariance model. If `intrinsic`, its kriging weights sum to 1, so it ignores the mean."""

    model: Matern
    intrinsic: bool


@dataclass(frozen=True)
class Filter:
    """The weights of a patch's `columns`, which give the innovation at each of its targets."""

    weights: Array
    log_determinant: float


def ordering_of(sites: Sites) -> Ordering:
    """Order sites for the filters. Only among few of them does one row, or one tie, matter."""
    if len(sites.points) > PATCH_SITES:
        return Ordering(sites)
    # In whole steps of the spacing, the ties of a lattice are exact for any origin and unit.
    steps = (sites.points - snapping_grid(sites.points)[0]) / (sites.spacing() or 1)
    return Ordering(sites, np.round(steps * SPACING_STEPS)).by_local_geometry()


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
        self.rows, _, own, earlier = self._sites.used
        self.columns = np.column_stack([earlier, own])  # places among the rows, the target's last
        self._filters: dict[FilterModel, Filter] = {}

    @classmethod
    def sample(cls, ordering: Ordering, size: int) -> "Patch":
        """Take evenly spread runs of about `size` sites in all."""
        targets = ordering.spatial[~ordering.outside_sample(size, RUN)[ordering.spatial]]
        if len(targets) == len(ordering.rows):
            return cls(ordering, targets, ordering.all_neighbors(FILTER_NEIGHBORS)[targets])
        return cls(ordering, targets, ordering.neighbors(targets, FILTER_NEIGHBORS))

    def filters(self, filter_models: Sequence[FilterModel]) -> list[Filter]:
        """Return the filters of some models. Several at once cost less than one at a time."""
        if new := [each for each in dict.fromkeys(filter_models) if each not in self._filters]:
            for group, arguments in self._sites.calls([each.model for each in new]):
                arguments |= {"threads": self.threads}
                intrinsic = [new[j].intrinsic for j in group]
                weights_by_model = core.innovation_weights(**arguments, sum_to_one=intrinsic)
                logs = np.log(weights_by_model[:, :, -1]).sum(axis=1).tolist()
                for j, weights, log in zip(group, weights_by_model, logs, strict=True):
                    self._filters[new[j]] = Filter(weights, log)
        return [self._filters[each] for each in filter_models]

    def innovations(self, filter_model: FilterModel, values: Array) -> Array:
        """Filter each column of values on the `rows`."""
        weights = self.filters([filter_model])[0].weights
        return core.predict_from_neighbors(values, self.columns, weights)

    def prefiltered(self, filter_model: FilterModel) -> "Patch":
        """Return this patch for values that are innovations already, under this one filter."""
        other = copy.copy(self)
        other.columns = np.arange(self.n, dtype=np.uint32)[:, None]
        other._filters = {filter_model: Filter(np.ones((self.n, 1)), 0.0)}
        return other

    @cached_property
    def _others(self) -> Ids:
        """For each target, the nearest other targets, which give it a local scale."""
        points = self.ordering.points[self.targets]
        return nearest_others(points, min(SCALE_NEIGHBORS, self.n - 1), self.threads)[0]

    def for_core(self, filter_models: Sequence[FilterModel]) -> dict[str, Any]:
        """Return the arguments by which the core knows this patch and these filters."""
        filters = [each.weights for each in self.filters(filter_models)]
        return {
            "columns": self.columns,
            "others": self._others,
            "filters": filters,
            "threads": self.threads,
        }


def nugget_shares(patch: Patch, models: Sequence[Matern]) -> Array:
    """Return for each model the share of its innovations' variance that comes from its nugget."""
    filters = patch.filters([FilterModel(model, intrinsic=False) for model in models])
    gains = [np.sum(each.weights**2) / patch.n for each in filters]
    return np.array([model.nugget * gain for model, gain in zip(models, gains, strict=True)])


def sum_over_patches(ordering: Ordering, size: int, term: Callable[[Patch], Array]) -> Array:
    """Add up a term over patches that cover the sites. A thread holds one at a time."""
    neighbors = ordering.all_neighbors(FILTER_NEIGHBORS)
    parts = np.array_split(ordering.spatial, -(-len(neighbors) // size))
    terms = in_threads(
        lambda targets: term(Patch(ordering, targets, neighbors[targets], threads=1)),
        parts,
        ordering.threads,
    )
    return np.asarray(sum(terms))
