"""Ordinary kriging and inverse-distance weighting of independent fields.

Ordinary kriging predicts a field with an unknown constant mean as w'z, from its samples z. The
weights w minimise the variance of the error among those that sum to 1 (Cressie, 1993, Statistics
for Spatial Data, section 3.2). They solve the kriging system

    [ K   1 ] [  w  ]   [ c ]
    [ 1'  0 ] [ -mu ] = [ 1 ]

- K holds the covariances between the samples, with the nugget on its diagonal.
- c holds the covariances between the samples and the target.
- The last row is the unbiasedness constraint, and mu is its Lagrange multiplier.

The kriging variance is C(0) - w'c + mu. The core solves one such system for each moving
neighbourhood. With a global neighbourhood, K is factorised once, here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import listing, number, whole_number
from spbss_ext._base.types import Array, Data, Ids, Integers, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._points.sites import embed, from_chord, to_chord
from spbss_ext._points.survey import Survey

from ..locations import as_targets
from . import neighbors
from .covariances import STEP_OPERATIONS, cholesky, for_core
from .matern import Matern, by_anisotropy, stretched
from .neighbors import Neighborhood
from .repeats import DistinctSites, worst_conflict

TWIN_DISTANCE = 1e-3  # as a share of the usual distance to the fourth neighbour
TWIN_NUGGET = 1e-2  # as a share of the variogram at that distance
BATCH_ENTRIES = 2**21

Progress = Callable[[float], None]


class KrigingOptions(NamedTuple):
    """How to krige.

    With `noise`, a target at a sampled site is that sample. Without it the nugget is filtered out:
    every target counts as a new site, and its variance loses the nugget.
    """

    neighborhood: Neighborhood
    noise: bool = True
    progress: Progress = lambda share: None

    def part(self, i: int, count: int) -> "KrigingOptions":
        """Return the options for one among several equal parts of the job."""
        return self._replace(progress=lambda share: self.progress((i + min(share, 1)) / count))

    def filter_nuggets(self, variances: Array, models: Sequence[Matern]) -> None:
        if not self.noise:
            variances[:] = np.maximum(variances - [model.nugget for model in models], 0)


@dataclass
class Errors:
    """The covariances of the errors of q fields at m locations: a diagonal, plus any rest."""

    own: Array  # (m, q)
    shared: Array | None = None  # (m, q, q)

    def __getitem__(self, rows: slice) -> "Errors":
        return Errors(self.own[rows], None if self.shared is None else self.shared[rows])

    def add_shared(self, deviations: Array) -> None:
        """Add the errors ``deviations @ u``, for standard normal numbers u common to all fields."""
        products = deviations @ deviations.swapaxes(1, 2)
        self.shared = products if self.shared is None else self.shared + products


class DriftErrors(NamedTuple):
    """The design of a drift, and the errors of its coefficients as a `Regression` has them.

    Kriging is linear, so a wrong coefficient moves a prediction by as much as the kriging of its
    column of the design misses that column at the target.
    """

    at_rows: Array  # (n, k)
    at_targets: Array  # (m, k)
    root: Array  # (k, q, sets)

    def shared_root(self) -> Array:
        """Return the root for random numbers that all the fields share."""
        k, q, count = self.root.shape
        own = self.root[:, :, None]
        return self.root if count > k else (own * np.eye(q)[:, :, None]).reshape(k, q, -1)


class KrigingSites:
    """Fields at their sites, merged and indexed so that any models can be kriged from them.

    Samples at one site are averaged, and exact copies of the measured `cells` count once. Twins,
    which nearly coincide, get a small nugget if the model has none: it would otherwise read their
    difference as a huge gradient.
    """

    correlated = False  # whether the fields' errors are

    def __init__(self, fields: Survey, cells: Array | None = None) -> None:
        self.survey, self.sites, self.threads = fields, fields.layout, fields.runtime.threads
        cells = fields.values if cells is None else cells
        self.distinct = DistinctSites.of(self.sites.points, cells)
        self.points, self.values = self.distinct.points, self.merged(fields.values)
        self.tree = core.NearestSites(self.points)
        rows, distances = self.nearest(2, self.points)
        self.next_site, self.next_distance = rows[:, -1], distances[:, -1]
        # The usual distance to the fourth neighbour.
        few = self.points[:: len(self.points) // 2000 + 1]
        self.spacing = float(np.median(self.nearest(5, few)[1][:, -1]))

    def merged(self, values: Array) -> Array:
        """Turn the fields of each row, which may come in sets, into those of each site."""
        return self.distinct.merged(values)

    def nearest(self, count: int, points: Array) -> tuple[Ids, Array]:
        """Return the rows of the sites nearest to each point, and their distances."""
        return self.tree.nearest(points, min(count, len(self.points)), self.threads)

    def coincident(self, at: Array) -> Integers:
        """Return the site at each location, or -1 where there is none."""
        rows, distances = self.nearest(1, at)
        return np.where(distances <= self.sites.slack, rows.astype(np.int64), -1)[:, 0]

    def within(self, at: Array, max_distance: float | None) -> Mask:
        """Mark the locations that have a sample no farther away than that."""
        if max_distance is None:
            return np.ones(len(at), bool)
        limit = to_chord(number("max_distance", max_distance), self.sites.metric)
        return self.nearest(1, at)[1][:, 0] <= limit + self.sites.slack

    def locate(self, at: Data, reach: float = 0, name: str = "at") -> Array:
        """Check the user's prediction sites, and embed them like the samples.

        It warns if all are farther from the samples than both the samples' extent and `reach`.
        """
        table = as_targets(name, at, self.sites.space)
        table.complete_rows("leave that row out")
        targets = embed(table.values, self.sites.metric)
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        limit = max(float(np.linalg.norm(high - low)), reach)
        for some in (targets[:16], targets):
            if (gap := np.linalg.norm(some - np.clip(some, low, high), axis=1).min()) <= limit:
                return targets
        warn(
            f"every location in {name} lies {from_chord(gap, self.sites.metric):.4g} or more from "
            f"the samples, whose extent is {self.sites.extent:.4g}; are its coordinates in the "
            "same order, units and CRS?",
            DataWarning,
        )
        return targets

    def _site_errors(self, models: Sequence[Matern]) -> tuple[Array, list[float]]:
        """Return each site's share of the nugget and whether it is a twin, and the twin nuggets."""
        spacing = self.spacing
        if len(self.points) <= 4:  # too few to show a spacing: they may all be twins
            spacing = max(spacing, min(model.range for model in models))
        nuggets = [TWIN_NUGGET * max(0.0, m.partial_sill - float(m(spacing))) for m in models]
        twins = self.next_distance < TWIN_DISTANCE * spacing
        return np.column_stack([self.distinct.nugget_shares, twins]), nuggets

    def nuggets(self, models: Sequence[Matern]) -> Array:
        """Return the variance that is each site's own, for each model."""
        errors, twin_nuggets = self._site_errors(models)
        nugget_shares = np.outer(errors[:, 0], [model.nugget for model in models])
        return np.maximum(nugget_shares, np.outer(errors[:, 1], twin_nuggets))

    def warn_of_conflicts(
        self, models: Sequence[Matern], predicted: Array, used: Mask | None = None
    ) -> None:
        """Warn if two close samples differ far more than the model of a `used` column allows."""
        if len(self.points) <= 4:
            return
        conflict = worst_conflict(
            models,
            self.points,
            self.values,
            nearest=self.next_site,
            distances=self.next_distance,
            spacing=self.spacing,
            nuggets=self.nuggets(models),
            predicted=predicted,
            used=np.ones(len(models), bool) if used is None else used,
        )
        if conflict:
            a, b, j = conflict
            first, second = map(self._describe, sorted(self.distinct.rows[[a, b]]))
            warn(
                f"the samples in {first} and {second} are {self.next_distance[a]:.3g} apart and "
                f"differ by {abs(self.values[a, j] - self.values[b, j]):.3g}, far more than "
                f"{models[j]} allows, "
                "so predictions around them overshoot; add a nugget, or average the two",
                DataWarning,
            )

    def _describe(self, row: int) -> str:
        place = listing(f"{x:.10g}" for x in self.sites.coords[row])
        return f"{self.survey.row_name(row)} at ({place})"

    def check_size(self, models: Sequence[Matern], at: Array, neighborhood: Neighborhood) -> None:
        """Refuse neighbourhoods that their gaps make too large, before any is solved."""

    def krige(
        self,
        sets: Array,
        models: Sequence[Matern],
        at: Array,
        options: KrigingOptions,
        drift: DriftErrors | None = None,
    ) -> tuple[Array, Errors]:
        """Turn (n, q, sets) values at the sites into (m, q, sets), with weights that all share."""
        n, q, count = sets.shape
        if drift:
            design = self.distinct.merged(drift.at_rows)[:, None]
            sets = np.dstack([sets, np.broadcast_to(design, (n, q, len(drift.root)))])
        if options.neighborhood.count >= n:
            means, variances = self._krige_globally(sets, models, at, options.progress)
        else:
            means, variances = self._krige_locally(sets, models, at, options)
        if options.noise:
            sampled = (hits := self.coincident(at)) >= 0
            means[sampled], variances[sampled] = sets[hits[sampled]], 0
        options.filter_nuggets(variances, models)
        errors = Errors(variances)
        if drift:
            missed = drift.at_targets[:, None] - means[..., count:]
            deviations = (missed.swapaxes(0, 1) @ drift.root.swapaxes(0, 1)).swapaxes(0, 1)
            if deviations.shape[2] > len(drift.root):
                errors.add_shared(deviations)
            else:
                errors.own += np.sum(deviations**2, axis=2)
        return means[..., :count], errors

    def parts(
        self, rows: Integers, options: KrigingOptions, n_sets: int = 1
    ) -> Iterator[tuple[Integers, KrigingOptions]]:
        """Cut a list of locations into parts whose sets and covariances take little memory."""
        q, count = self.values.shape[1], 1
        if self.correlated or n_sets > 1:
            count += len(rows) * q * max(q, n_sets) // (4 * BATCH_ENTRIES)
        for i, part in enumerate(np.array_split(rows, count) if len(rows) else ()):
            yield part, options.part(i, count)

    def _batches(self, at: Array, entries: int, options: KrigingOptions) -> Iterator[Ids]:
        """Yield rows in spatial order, which keeps the tree and the samples in cache."""
        order, step = neighbors.spatial_order(at, self.threads), max(16, BATCH_ENTRIES // entries)
        for begin in range(0, len(at), step):
            yield order[begin : begin + step]
            options.progress((begin + step) / len(at))

    def _krige_locally(
        self, values: Array, models: Sequence[Matern], at: Array, options: KrigingOptions
    ) -> tuple[Array, Array]:
        """Krige in moving neighbourhoods, which are searched in each model's own stretch."""
        neighborhood = options.neighborhood
        errors, twin_nuggets = self._site_errors(models)
        means, variances = np.empty((len(at), *values.shape[1:])), np.empty((len(at), len(models)))
        groups = by_anisotropy(models)
        for i, group in enumerate(groups):
            points, targets = (
                stretched(models[group[0]], sites, self.points[0]) for sites in (self.points, at)
            )
            search = neighbors.NeighborSearch(points, self.points, neighborhood, self.threads)
            specs = [for_core(models[j], twin_nuggets[j]) for j in group]
            own = values if len(groups) == 1 else np.take(values, group, axis=1)
            for rows in self._batches(targets, neighborhood.count, options.part(i, len(groups))):
                means[rows[:, None], group], variances[rows[:, None], group] = core.krige(
                    points,
                    errors=errors,
                    values=own,
                    models=specs,
                    at=targets[rows],
                    neighbors=search(targets[rows]),
                    ordinary=True,
                    threads=self.threads,
                )
        return means, variances

    def _krige_globally(
        self, values: Array, models: Sequence[Matern], at: Array, progress: Progress
    ) -> tuple[Array, Array]:
        """Krige from all sites, by eliminating the constraint from the kriging system.

        With K = L L', let u = inv(L) 1, v = inv(L) c and y = inv(L) z. Then

            mu         = (1 - u'v) / u'u
            prediction = v'y + mu u'y
            variance   = C(0) - v'v + mu^2 u'u

        The terms without mu are simple kriging, and those with it are due to the unknown mean.
        """
        from scipy.linalg import solve_triangular

        n, nuggets = len(self.points), self.nuggets(models)
        step = max(32, min(BATCH_ENTRIES // n, int(STEP_OPERATIONS / n**2)))
        means, variances = np.empty((len(at), *values.shape[1:])), np.empty((len(at), len(models)))
        for j, model in enumerate(models):
            # K = L L'. The weights sum to 1, so an offset changes nothing but the rounding.
            factor, offset = cholesky(model, self.points, self.threads, nuggets[:, j]), values[0, j]
            sides = np.column_stack([np.ones(len(factor)), values[:, j] - offset])
            sides = solve_triangular(factor, sides, lower=True, check_finite=False)
            ones, data = sides[:, 0], sides[:, 1:]  # u and y
            points, targets = (
                stretched(model, sites, self.points[0]) for sites in (self.points, at)
            )
            for begin in range(0, len(at), step):
                rows = slice(begin, begin + step)
                c = core.covariance_matrix(targets[rows], points, for_core(model), self.threads)
                c = solve_triangular(factor, c.T, lower=True, check_finite=False)  # v
                multiplier = (1 - ones @ c) / (ones @ ones)
                means[rows, j] = offset + c.T @ data + np.outer(multiplier, ones @ data)
                explained = np.sum(c**2, axis=0) - multiplier**2 * (ones @ ones)
                variances[rows, j] = np.maximum(model.variance - explained, 0)
                progress((j + begin / len(at)) / len(models))
        return means, variances

    def weigh_by_distance(self, at: Array, n_neighbors: int, power: float) -> Array:
        """Return the means of the nearest samples, with the weights 1 / distance ** power."""
        count = min(whole_number("n_neighbors", n_neighbors, 1), len(self.points))
        means = np.empty((len(at), self.values.shape[1]))
        step = max(1, BATCH_ENTRIES // (count * means.shape[1]))
        for begin in range(0, len(at), step):
            rows, h = self.nearest(count, at[begin : begin + step])
            h = np.maximum(from_chord(h, self.sites.metric), 1e-150)
            weights = (h[:, :1] / h) ** power
            weights[h[:, 0] <= max(self.sites.slack, 1e-150), 1:] = 0
            weights /= weights.sum(axis=1, keepdims=True)
            means[begin : begin + step] = np.einsum("ik,ikj->ij", weights, self.values[rows])
        return means
