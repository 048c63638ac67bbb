"""Gaussian likelihoods in linear time: each site is conditioned on a few earlier neighbours."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Ids, Integers, Mask
from spbss_ext._segments import Segments
from spbss_ext._sites import Sites

from .covariances import cholesky, for_core
from .matern import Matern, by_anisotropy, stretched


class Ordering:
    """The sites from coarse to fine: each level halves the spacing of those before it.

    It depends on the locations alone, not on the order of the rows. Groups and times are
    independent copies of the field.
    """

    def __init__(self, sites: Sites) -> None:
        self.sites, self.threads = sites, sites.runtime.threads
        points, segments = sites.points, Segments.of(sites.groups, sites.times)
        rows = np.argsort(points[:, -1])
        if not np.diff(points[rows, -1]).all():  # the slower sort is needed only for ties
            rows = np.lexsort(points.T)
        labels = None if segments.labels is None else segments.labels[rows]
        index = core.SiteIndex(
            points[rows], segment=labels, n_segments=len(segments.keys), threads=self.threads
        )
        rows = rows[index.order()]
        position = np.arange(len(rows))
        level = np.where(position, np.frexp(position & -position)[1], 64).astype(np.int8)
        coarse_first = np.argsort(-level, kind="stable")
        self.rows: Integers = rows[coarse_first]
        self.spatial = np.empty_like(position)  # these positions, as the spatial sort lists them
        self.spatial[coarse_first] = position
        self.points, self.limit = points[self.rows], np.inf
        self.single = len(segments.keys) == 1
        if segments.labels is not None and not self.single:
            # One more axis holds the segments farther apart than any neighbour may be.
            self.limit = 2 * float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
            apart = 2 * self.limit * segments.labels[self.rows]
            self.points = np.column_stack([self.points, apart])

    def without(self, dropped: Mask) -> "Ordering":
        """Leave some positions out. `sites` stays whole, for its spacing and extent."""
        if not dropped.any():
            return self
        rest = copy.copy(self)
        rest.rows, rest.points = self.rows[~dropped], self.points[~dropped]
        rest.spatial = (np.cumsum(~dropped) - 1)[self.spatial[~dropped[self.spatial]]]
        return rest

    def outside_sample(self, size: int, run: int) -> Mask:
        """Mark all but evenly spread runs of neighbouring sites, about `size` in all."""
        outside = np.full(len(self.rows), len(self.rows) > size)
        if outside.any():
            starts = np.linspace(0, len(outside) // run - 1, size // run).astype(int) * run
            outside[self.spatial[starts[:, None] + np.arange(run)]] = False
        return outside

    def neighbors(self, targets: Integers, count: int) -> Ids:
        """List the nearest earlier sites of positions in any order."""
        if (np.diff(targets) >= 0).all():
            return core.earlier_neighbors(
                self.points,
                targets.astype(np.uint32),
                count=count,
                limit=self.limit,
                threads=self.threads,
            )
        order = np.argsort(targets, kind="stable")
        lists = np.empty((len(targets), count), np.uint32)
        lists[order] = self.neighbors(targets[order], count)
        return lists

    def conditioning(self, n_neighbors: int, n_targets: int | None = None) -> "Conditioning":
        """Condition all sites, or a sample of them with extra weight on the coarse levels."""
        n = len(self.rows)
        targets = np.arange(n)
        if n_targets is not None and n_targets < n:
            coarse = n_targets // 8
            rest = np.linspace(coarse, n - 1, n_targets - coarse).astype(int)
            targets = np.r_[targets[:coarse], rest]
        return Conditioning(self, targets.astype(np.uint32), self.neighbors(targets, n_neighbors))


@dataclass(frozen=True)
class Conditioning:
    """Targets with their neighbours. Without lists, each site depends on all earlier ones."""

    ordering: Ordering
    targets: Ids
    neighbors: Ids | None = None

    @cached_property
    def _used(self) -> tuple[Integers, Array, Ids, Ids]:
        """The rows that the lists name, their points, and the targets and lists among them."""
        assert self.neighbors is not None
        used = np.zeros(len(self.ordering.points), bool)
        used[self.targets] = used[self.neighbors] = True
        place = (np.cumsum(used) - 1).astype(np.uint32)
        rows = np.flatnonzero(used)
        return rows, self.ordering.points[rows], place[self.targets], place[self.neighbors]

    def calls(
        self, models: Sequence[Matern], values: Array | None = None
    ) -> Iterator[tuple[list[int], dict[str, Any]]]:
        """Yield the positions of models that one call to the core takes, and its arguments."""
        any_stretched = any(model.ratios for model in models)
        few = np.take(values, self._used[0], 0) if any_stretched and values is not None else None
        for group in by_anisotropy(models):
            points, targets, neighbors = self.ordering.points, self.targets, self.neighbors
            own = values
            if models[group[0]].ratios:
                _, points, targets, neighbors = self._used
                points, own = stretched(models[group[0]], points), few
            arguments = {"points": points, "targets": targets, "neighbors": neighbors}
            specs = [for_core(models[j], trial=True) for j in group]
            data = {} if own is None else {"values": own}
            yield group, {**arguments, **data, "models": specs, "threads": self.ordering.threads}

    def innovations(
        self, models: Sequence[Matern], values: Array, columns: Integers
    ) -> tuple[Array, Array]:
        """Return the standardised prediction errors of ordered values, and their deviations.

        Each model has a row of `columns`. Its errors have a row for each, and last one for a
        column of ones, which stands for an unknown mean.
        """
        errors = np.empty((len(models), columns.shape[1] + 1, len(self.targets)))
        deviations = np.empty((len(models), len(self.targets)))
        if self.neighbors is not None:
            for group, arguments in self.calls(models, values):
                found = core.innovations(**arguments, columns=columns[group])
                errors[group], deviations[group] = found
            return errors, deviations
        from scipy.linalg import solve_triangular

        for j, (model, chosen) in enumerate(zip(models, columns, strict=True)):
            factor = cholesky(model, self.ordering.points, 1, trial=True)
            data = np.column_stack([values[:, chosen], np.ones(len(values))])
            errors[j] = solve_triangular(factor, data, lower=True, check_finite=False).T
            deviations[j] = factor.diagonal()
        return errors, deviations

    def quadratic_forms(self, models: Sequence[Matern], values: Array) -> Array:
        """Return Y' inv(K) Y for each model, with the columns Y about their best constant means."""
        forms = np.empty((len(models), values.shape[1] + 1, values.shape[1] + 1))
        for group, arguments in self.calls(models, values):
            forms[group] = core.quadratic_forms(**arguments)
        return forms[:, :-1, :-1] - forms[:, :-1, -1:] * forms[:, -1:, :-1] / forms[:, -1:, -1:]
