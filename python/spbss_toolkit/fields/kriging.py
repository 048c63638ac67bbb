"""Samples that are ready for ordinary kriging, cokriging and inverse-distance weighting."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import MAX_MATRIX_ENTRIES, listing, number, whole_number
from spbss_ext._base.types import Array, Data, Ids, Integers, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import as_targets
from spbss_ext._sites import embed, from_chord, to_chord
from spbss_ext._survey import Survey

from . import neighbors
from .conflicts import worst_conflict
from .covariances import cholesky, for_core
from .matern import Matern, by_anisotropy, mean_anisotropy, stretch_of, stretched
from .neighbors import Neighborhood
from .repeats import Merged

TWIN_DISTANCE = 1e-3  # as a share of the usual distance to the fourth neighbour
TWIN_NUGGET = 1e-2  # as a share of the variogram at that distance
BATCH_ENTRIES = 2**21
MOST_GAPS = 8192  # in one neighbourhood

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Mixture:
    """How variables with gaps come from the sources, and their means over the whole survey.

    A neighbourhood may hold few cells of a variable, and all to one side, so it says too little
    of the level. Local cokriging therefore takes these; global cokriging finds its own.
    """

    unmixing: Array
    levels: Array


class Interpolator:
    """The survey's columns are independent fields or, with `mixture`, variables that have gaps.

    Samples at one site are averaged, and exact copies count once. Twins, which nearly coincide,
    get a small nugget if the model has none: it would otherwise read their difference as a huge
    slope.
    """

    def __init__(self, survey: Survey, mixture: Mixture | None = None) -> None:
        self.survey = survey
        self.mixture = mixture
        self.sites = survey.layout
        self.threads = survey.runtime.threads
        self.merged = Merged.of(self.sites.points, survey.values)
        self.points, self.values = self.merged.points, self.merged.values
        self.tree = core.NearestSites(self.points)
        rows, distances = self.nearest(2, self.points)
        self.next_site, self.next_distance = rows[:, -1], distances[:, -1]
        few = self.points[:: len(self.points) // 2000 + 1]
        self.usual = float(np.median(self.nearest(5, few)[1][:, -1]))

    def nearest(self, count: int, points: Array) -> tuple[Ids, Array]:
        return self.tree.nearest(points, min(count, len(self.points)), self.threads)

    def hits(self, at: Array) -> Integers:
        """Return the site at each location, or -1 where there is none."""
        rows, distances = self.nearest(1, at)
        return np.where(distances <= self.sites.slack, rows.astype(np.int64), -1)[:, 0]

    def within(self, at: Array, max_distance: float | None) -> Mask:
        """Mark the locations that have a sample no farther away than that."""
        if max_distance is None:
            return np.ones(len(at), bool)
        limit = to_chord(number("max_distance", max_distance), self.sites.metric)
        return self.nearest(1, at)[1][:, 0] <= limit + self.sites.slack

    def locate(self, at: Data, reach: float = 0) -> Array:
        """Check the user's prediction sites, and embed them like the samples.

        They are far from the samples if beyond both the samples' extent and `reach`.
        """
        table = as_targets("at", at, self.sites.space)
        table.complete_rows("leave that row out")
        targets = embed(table.values, self.sites.metric)
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        limit = max(float(np.linalg.norm(high - low)), reach)
        for some in (targets[:16], targets):
            if (gap := np.linalg.norm(some - np.clip(some, low, high), axis=1).min()) <= limit:
                return targets
        warn(
            f"every location in at lies {from_chord(gap, self.sites.metric):.4g} or more from the "
            f"samples, whose extent is {self.sites.extent:.4g}; are its coordinates in the same "
            "order, units and CRS?",
            DataWarning,
        )
        return targets

    def _site_errors(self, models: Sequence[Matern]) -> tuple[Array, list[float]]:
        """Return each site's share of the nugget and whether it is a twin, and the twin nuggets."""
        usual = self.usual
        if len(self.points) <= 4:  # too few to show a spacing: they may all be twins
            usual = max(usual, min(model.range for model in models))
        nuggets = [TWIN_NUGGET * max(0.0, m.partial_sill - float(m(usual))) for m in models]
        twins = self.next_distance < TWIN_DISTANCE * usual
        return np.column_stack([self.merged.shares, twins]), nuggets

    def nuggets(self, models: Sequence[Matern]) -> Array:
        """Return the variance that is each site's own, for each model."""
        errors, twin_nuggets = self._site_errors(models)
        shares = np.outer(errors[:, 0], [model.nugget for model in models])
        return np.maximum(shares, np.outer(errors[:, 1], twin_nuggets))

    def warn_of_conflicts(
        self, models: Sequence[Matern], predicted: Array, used: Mask | None = None
    ) -> None:
        if len(self.points) <= 4:
            return
        conflict = worst_conflict(
            models,
            self.points,
            self.values,
            nearest=self.next_site,
            gaps=self.next_distance,
            usual=self.usual,
            nuggets=self.nuggets(models),
            predicted=predicted,
            used=np.ones(len(models), bool) if used is None else used,
        )
        if conflict:
            a, b, j = conflict
            first, second = map(self._describe, sorted(self.merged.rows[[a, b]]))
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

    def krige(
        self,
        models: Sequence[Matern],
        at: Array,
        wanted: Neighborhood,
        *,
        noise: bool = True,
        progress: Progress = lambda share: None,
    ) -> tuple[Array, Array]:
        """Return the (m, q) fields at the locations, and the variances of their errors.

        With gaps the errors are correlated, and come as (m, q, q) covariances.
        """
        means, errors = self.krige_sets(self.values[..., None], models, at, wanted, noise, progress)
        return means[..., 0], errors

    def krige_sets(
        self,
        values: Array,
        models: Sequence[Matern],
        at: Array,
        wanted: Neighborhood,
        noise: bool = True,
        progress: Progress = lambda share: None,
    ) -> tuple[Array, Array]:
        """The same for (n, q, sets) values at these sites, with one solution for all sets."""
        hits = self.hits(at) if noise else np.full(len(at), -1)
        if self.mixture:
            means, errors = self._cokrige(values, models, at, wanted, hits, progress)
            variances = np.einsum("ijj->ij", errors)
        else:
            if wanted.count >= len(self.points):
                means, errors = self._krige_globally(values, models, at, progress)
            else:
                means, errors = self._krige_locally(values, models, at, wanted, progress)
            variances, found = errors, hits >= 0
            means[found], variances[found] = values[hits[found]], 0
        if not noise:
            variances[:] = np.maximum(variances - [model.nugget for model in models], 0)
        return means, errors

    def parts(self, rows: Integers, progress: Progress) -> Iterator[tuple[Integers, Progress]]:
        """Cut a list of locations into parts whose error covariances take little memory."""
        q = self.values.shape[1]
        count = 1 if self.mixture is None else len(rows) * q**2 // (4 * BATCH_ENTRIES) + 1
        for i, part in enumerate(np.array_split(rows, count) if len(rows) else ()):
            yield part, _part_of(progress, i, count)

    def _batches(self, at: Array, entries: int, progress: Progress) -> Iterator[Ids]:
        """Yield rows in spatial order, which keeps the tree and the samples in cache."""
        order, step = neighbors.spatial_order(at, self.threads), max(256, BATCH_ENTRIES // entries)
        for begin in range(0, len(at), step):
            yield order[begin : begin + step]
            progress((begin + step) / len(at))

    def _krige_locally(
        self,
        values: Array,
        models: Sequence[Matern],
        at: Array,
        wanted: Neighborhood,
        progress: Progress,
    ) -> tuple[Array, Array]:
        errors, twin_nuggets = self._site_errors(models)
        means, variances = np.empty((len(at), *values.shape[1:])), np.empty((len(at), len(models)))
        groups = by_anisotropy(models)
        for i, group in enumerate(groups):
            points, targets = (
                stretched(models[group[0]], each, self.points[0]) for each in (self.points, at)
            )
            search = neighbors.Finder(points, wanted, self.threads)
            specs = [for_core(models[j], twin_nuggets[j]) for j in group]
            own = values if len(groups) == 1 else np.take(values, group, axis=1)
            for rows in self._batches(targets, wanted.count, _part_of(progress, i, len(groups))):
                means[rows[:, None], group], variances[rows[:, None], group] = core.krige(
                    points,
                    errors=errors,
                    values=own,
                    models=specs,
                    at=targets[rows],
                    neighbors=search(targets[rows]),
                    threads=self.threads,
                )
        return means, variances

    def _krige_globally(
        self, values: Array, models: Sequence[Matern], at: Array, progress: Progress
    ) -> tuple[Array, Array]:
        from scipy.linalg import solve_triangular

        step, nuggets = max(1, BATCH_ENTRIES // len(self.points)), self.nuggets(models)
        means, variances = np.empty((len(at), *values.shape[1:])), np.empty((len(at), len(models)))
        for j, model in enumerate(models):
            factor, level = cholesky(model, self.points, self.threads, nuggets[:, j]), values[0, j]
            sides = np.column_stack([np.ones(len(factor)), values[:, j] - level])
            sides = solve_triangular(factor, sides, lower=True, check_finite=False)
            ones, data = sides[:, 0], sides[:, 1:]
            points, targets = (stretched(model, each, self.points[0]) for each in (self.points, at))
            for begin in range(0, len(at), step):
                rows = slice(begin, begin + step)
                c = core.covariance_matrix(targets[rows], points, for_core(model), self.threads)
                c = solve_triangular(factor, c.T, lower=True, check_finite=False)
                multiplier = (1 - ones @ c) / (ones @ ones)
                means[rows, j] = level + c.T @ data + np.outer(multiplier, ones @ data)
                explained = np.sum(c**2, axis=0) - multiplier**2 * (ones @ ones)
                variances[rows, j] = np.maximum(model.variance - explained, 0)
                progress((j + begin / len(at)) / len(models))
        return means, variances

    def _cokrige(
        self,
        values: Array,
        models: Sequence[Matern],
        at: Array,
        wanted: Neighborhood,
        hits: Integers,
        progress: Progress,
    ) -> tuple[Array, Array]:
        assert self.mixture
        unmixing, levels = self.mixture.unmixing, self.mixture.levels
        centred = values - levels[:, None]
        (n, d), p, measured = self.points.shape, len(models), np.isfinite(self.values)
        errors, twin_nuggets = self._site_errors(models)
        means, covariances = np.empty((len(at), *values.shape[1:])), np.empty((len(at), p, p))
        common = mean_anisotropy(models, d)  # all sources need the same neighbours
        points, targets = (stretched(common, each, self.points[0]) for each in (self.points, at))
        everywhere = np.arange(n, dtype=np.uint32), np.array([0, n])
        local = wanted.count < n
        search = neighbors.GappedFinder(points, wanted, self.threads, measured) if local else None
        for rows in self._batches(targets, wanted.count * p if local else 1, progress):
            lists, starts = search(targets[rows]) if search else everywhere
            gaps = np.add.reduceat(p - measured.sum(axis=1)[lists], starts[:-1]).max()
            if gaps > MOST_GAPS or 2 * p * np.diff(starts).max() ** 2 > MAX_MATRIX_ENTRIES:
                raise ValueError(
                    f"n_neighbors={wanted.count} is too many for {p} variables with gaps, of which "
                    f"a neighbourhood then holds {gaps}; use fewer neighbours or variables"
                )
            means[rows], covariances[rows] = core.cokrige(
                self.points,
                errors=errors,
                values=centred,
                unmixing=unmixing,
                models=list(map(for_core, models, twin_nuggets)),
                stretches=np.array([stretch_of(model, d) for model in models]),
                at=at[rows],
                neighbors=lists,
                starts=starts,
                hits=hits[rows],
                ordinary=not local,
                threads=self.threads,
            )
        means += (unmixing @ levels)[:, None]
        return means, covariances

    def weigh_by_distance(self, at: Array, n_neighbors: int, power: float) -> Array:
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


def _part_of(progress: Progress, part: int, parts: int) -> Progress:
    return lambda share: progress((part + min(share, 1)) / parts)
