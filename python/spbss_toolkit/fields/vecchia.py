"""Vecchia's approximation, which gives Gaussian likelihoods in linear time.

In any order of the sites, a density is the product of each value's density given the earlier ones.
Vecchia (1988) conditions only on the few nearest of those, the set N(i):

    p(y) ~ prod_i p(y_i | y_N(i)) = prod_i Normal(y_i; m_i, s_i^2)

Here m_i and s_i are the prediction and the standard deviation of simple kriging from N(i). The
innovations e_i = (y_i - m_i) / s_i are then independent and standard normal, and

    -log L = sum(log s_i + e_i^2 / 2) + constant.

The order matters: one that covers the domain coarsely first is usually much more accurate than a
sweep across it (Guinness, 2018). `Ordering` makes such an order, and `ConditioningSets` holds the
sets N(i).
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Ids, Integers, Mask
from spbss_ext._points.segments import Segments
from spbss_ext._points.sites import Sites

from .covariances import cholesky, for_core
from .matern import Matern, by_anisotropy, stretched
from .neighbors import renumbered

RESOLUTION = 1e4  # lengths that agree to one part in this many count as equal
GOLDEN_RATIO = 0.6180339887498949  # its multiples spread evenly over the unit interval


class Ordering:
    """The sites from coarse to fine: each level doubles the number of those before it.

    It depends on the locations alone, not on the order of the rows. Groups and times are
    independent copies of the field. A "position" is a place in this order: `rows` gives the input's
    row at each position, and `points` its coordinates. `single` says that there is only one group
    and time. Given the points as whole numbers, `snapped`, the order and the neighbours are theirs.
    """

    def __init__(self, sites: Sites, snapped: Array | None = None) -> None:
        self.sites, self.threads = sites, sites.runtime.threads
        segments = Segments.of(sites.groups, sites.times)
        self.single = len(segments.keys) == 1
        snapped = snapped if self.single else None
        points = sites.points if snapped is None else snapped
        rows = np.argsort(points[:, -1])
        ascending = np.take(points, rows, axis=0)
        if not np.diff(ascending[:, -1]).all():  # the slower sort is needed only for ties
            rows = np.lexsort(points.T)
            ascending = np.take(points, rows, axis=0)
        labels = None if segments.labels is None else segments.labels[rows]
        index = core.SiteIndex(
            ascending, segment=labels, n_segments=len(segments.keys), threads=self.threads
        )
        rows = rows[index.order()]
        position = np.arange(len(rows))
        # Every 2^k-th site of the spatial order is on level k or above.
        level = np.where(position, np.frexp(position & -position)[1], 64).astype(np.int8)
        coarse_first = np.argsort(-level, kind="stable")
        self.rows: Integers = rows[coarse_first]
        self.spatial = np.empty_like(position)  # these positions, as the spatial sort lists them
        self.spatial[coarse_first] = position
        self.points, self.limit = np.take(sites.points, self.rows, axis=0), np.inf
        self.snapped = None if snapped is None else np.take(snapped, self.rows, axis=0)
        self._lists: dict[int, Ids] = {}
        if segments.labels is not None and not self.single:
            # One more axis holds the segments farther apart than any neighbour may be.
            self.limit = 2 * float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
            apart = 2 * self.limit * segments.labels[self.rows]
            self.points = np.column_stack([self.points, apart])

    def by_local_geometry(self) -> "Ordering":
        """Return a coarse-to-fine order in which a site's place depends only on the sites near it.

        In the usual order, one row more or less moves every later site to another level. Here each
        site draws a pseudo-random priority from the ratio of the distances to its two nearest
        sites, which neither the origin nor the units change. Where that ratio repeats, as on a
        lattice, its position decides. The sites are then sorted by the distance to the nearest one
        of higher priority, so that those before any site lie at least that far apart.
        """
        n, threads = len(self.rows), self.threads
        if n < 3:
            return self
        _, first, second = core.NearestSites(self.points).nearest(self.points, 3, threads)[1].T
        unit = np.where(second > 0, second, self.sites.extent or 1.0)
        by_ratio = np.round(first / unit * RESOLUTION) * GOLDEN_RATIO % 1
        offsets = self.sites.points[self.rows] - self.sites.points.min(axis=0)
        by_position = offsets @ np.sqrt(2 + np.arange(offsets.shape[1])) / np.e / unit % 1
        by_priority = np.lexsort([by_position, by_ratio])

        points = self.points[by_priority]
        nearest = self._reordered(by_priority).neighbors(np.arange(n), 1)[:, 0]
        gaps = np.linalg.norm(points - points[nearest], axis=1) / (self.sites.extent or 1.0)
        gaps[nearest == np.arange(n)] = np.inf  # the first of its group or time
        # Rounding keeps equal gaps tied, whatever the rounding error of the coordinates.
        coarseness = np.round(np.log(np.maximum(gaps, 1e-300)) * RESOLUTION)
        return self._reordered(by_priority[np.argsort(-coarseness, kind="stable")])

    @property
    def positions(self) -> Integers:
        """The position of each of the input's rows, if none is left out."""
        positions = np.empty_like(self.rows)
        positions[self.rows] = np.arange(len(positions))
        return positions

    def _reordered(self, positions: Integers) -> "Ordering":
        other = copy.copy(self)
        other._lists = {}
        other.rows, other.points = self.rows[positions], self.points[positions]
        other.snapped = None if self.snapped is None else self.snapped[positions]
        other.spatial = np.argsort(positions)[self.spatial]
        return other

    def without(self, dropped: Mask) -> "Ordering":
        """Leave some positions out. `sites` stays whole, for its spacing and extent."""
        if not dropped.any():
            return self
        rest = copy.copy(self)
        rest._lists = {}
        rest.rows, rest.points = self.rows[~dropped], np.compress(~dropped, self.points, axis=0)
        rest.snapped = None if self.snapped is None else self.snapped[~dropped]
        rest.spatial = (np.cumsum(~dropped) - 1)[self.spatial[~dropped[self.spatial]]]
        return rest

    def outside_sample(self, size: int, run: int) -> Mask:
        """Mark all but evenly spread runs of neighbouring sites, about `size` in all."""
        outside = np.full(len(self.rows), len(self.rows) > size)
        if outside.any():
            starts = np.linspace(0, len(outside) // run - 1, size // run).astype(int) * run
            outside[self.spatial[starts[:, None] + np.arange(run)]] = False
        return outside

    def all_neighbors(self, count: int) -> Ids:
        """List the nearest earlier sites of every position. The lists are kept."""
        if count not in self._lists:
            self._lists = {count: self.neighbors(np.arange(len(self.rows)), count)}
        return self._lists[count]

    def neighbors(self, targets: Integers, count: int) -> Ids:
        """List the nearest earlier sites of positions in any order."""
        if (np.diff(targets) >= 0).all():
            return core.earlier_neighbors(
                self.points if self.snapped is None else self.snapped,
                targets.astype(np.uint32),
                count=count,
                limit=self.limit,
                threads=self.threads,
            )
        order = np.argsort(targets, kind="stable")
        lists = np.empty((len(targets), count), np.uint32)
        lists[order] = self.neighbors(targets[order], count)
        return lists

    def conditioning(self, n_neighbors: int, n_targets: int | None = None) -> "ConditioningSets":
        """Condition all sites, or a sample of them with extra weight on the coarse levels."""
        n = len(self.rows)
        if n_targets is None or n_targets >= n:
            return ConditioningSets(
                self, np.arange(n, dtype=np.uint32), self.all_neighbors(n_neighbors)
            )
        coarse = n_targets // 8
        targets = np.r_[:coarse, np.linspace(coarse, n - 1, n_targets - coarse).astype(int)]
        return ConditioningSets(
            self, targets.astype(np.uint32), self.neighbors(targets, n_neighbors)
        )


@dataclass(frozen=True)
class ConditioningSets:
    """The conditioning sets: for each of the `targets`, the positions of its `neighbors`.

    A list that is too short ends with the target's own position. Without lists, each site depends
    on all earlier ones, and the likelihood is exact.
    """

    ordering: Ordering
    targets: Ids
    neighbors: Ids | None = None

    @cached_property
    def used(self) -> tuple[Integers, Array, Ids, Ids]:
        """The rows that the lists name, their points, and the targets and lists among them."""
        assert self.neighbors is not None
        lists = np.column_stack([self.neighbors, self.targets])
        rows, places = renumbered(lists, len(self.ordering.points))
        points = np.take(self.ordering.points, rows, axis=0)
        return rows, points, places[:, -1].copy(), places[:, :-1].copy()

    def thinned(self, count: int) -> "ConditioningSets":
        """Keep an even sample of at least `count` targets, or all of an exact likelihood."""
        if self.neighbors is None or (step := len(self.targets) // count) < 2:
            return self
        return ConditioningSets(
            self.ordering, self.targets[::step].copy(), self.neighbors[::step].copy()
        )

    def calls(
        self, models: Sequence[Matern], values: Array | None = None
    ) -> Iterator[tuple[list[int], dict[str, Any]]]:
        """Yield the indices of the models that one call to the core takes, and its arguments.

        The core knows only isotropic models, so each anisotropy needs a call with its own stretched
        coordinates. Only the points that the lists name are stretched.
        """
        any_stretched = any(model.ratios for model in models)
        used_values = (
            np.take(values, self.used[0], 0) if any_stretched and values is not None else None
        )
        for group in by_anisotropy(models):
            points, targets, neighbors = self.ordering.points, self.targets, self.neighbors
            group_values = values
            if models[group[0]].ratios:
                _, points, targets, neighbors = self.used
                points, group_values = stretched(models[group[0]], points), used_values
            arguments = {"points": points, "targets": targets, "neighbors": neighbors}
            specs = [for_core(models[j], trial=True) for j in group]
            data = {} if group_values is None else {"values": group_values}
            yield group, {**arguments, **data, "models": specs, "threads": self.ordering.threads}

    def innovations(
        self, models: Sequence[Matern], values: Array, columns: Integers
    ) -> tuple[Array, Array]:
        """Return the innovations e_i of ordered values, and the kriging standard deviations s_i.

        Each model has a row of `columns`. Its innovations have a row for each, and last one for a
        column of ones, from which the caller can estimate an unknown mean. In the exact case, with
        the Cholesky factor L, they are inv(L) y, and s is the diagonal of L.
        """
        if self.neighbors is not None and len(by_anisotropy(models)) == 1:  # which saves a copy
            ((_, arguments),) = self.calls(models, values)
            return core.innovations(**arguments, columns=columns)
        errors = np.empty((len(models), columns.shape[1] + 1, len(self.targets)))
        deviations = np.empty((len(models), len(self.targets)))
        if self.neighbors is not None:
            for group, arguments in self.calls(models, values):
                errors[group], deviations[group] = core.innovations(
                    **arguments, columns=columns[group]
                )
            return errors, deviations
        from scipy.linalg import solve_triangular

        for j, (model, chosen) in enumerate(zip(models, columns, strict=True)):
            factor = cholesky(model, self.ordering.points, 1, trial=True)
            data = np.column_stack([values[:, chosen], np.ones(len(values))])
            errors[j] = solve_triangular(factor, data, lower=True, check_finite=False).T
            deviations[j] = factor.diagonal()
        return errors, deviations

    def quadratic_forms(self, models: Sequence[Matern], values: Array) -> Array:
        """Return Y' P Y for each model's precision P, with the columns Y about their best means.

        The core gives the form of [Y 1]. Taking out the generalised least-squares means leaves the
        Schur complement of its last entry, Y'PY - Y'P1 1'PY / 1'P1.
        """
        forms = np.empty((len(models), values.shape[1] + 1, values.shape[1] + 1))
        for group, arguments in self.calls(models, values):
            forms[group] = core.quadratic_forms(**arguments)
        return forms[:, :-1, :-1] - forms[:, :-1, -1:] * forms[:, -1:, :-1] / forms[:, -1:, -1:]
