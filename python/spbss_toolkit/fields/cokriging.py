"""Kriging from variables with gaps.

A gap in one variable leaves every source unknown at its site, so around it the sources can no
longer be kriged one by one. The core does not form the cokriging matrix. It puts the gaps of a
neighbourhood at their conditional means (see `gapped`), kriges each source alone, and adds the
gaps' uncertainty to the errors. Away from the gaps that leaves the kriging of complete data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import MAX_MATRIX_ENTRIES
from spbss_ext._base.types import Array, Ids, Integers, Mask
from spbss_ext._points.survey import Survey

from .covariances import for_core
from .kriging import DriftErrors, Errors, KrigingOptions, KrigingSites
from .matern import Matern, mean_anisotropy, stretch_of, stretched
from .neighbors import GappedNeighborSearch, Neighborhood

MAX_GAPS = 8192  # in one neighbourhood


def can_cokrige(n_sites: int, p: int, n_gaps: int) -> bool:
    return n_gaps <= MAX_GAPS and 2 * p * int(n_sites) ** 2 <= MAX_MATRIX_ENTRIES


def check_cokriging(neighborhood: Neighborhood, n_sites: int, p: int, n_gaps: int) -> None:
    if not can_cokrige(n_sites, p, n_gaps):
        raise ValueError(
            f"n_neighbors={neighborhood.count} is too many for {p} variables with gaps, of which "
            f"a neighbourhood then holds {n_gaps}; use fewer neighbours or variables"
        )


@dataclass(frozen=True)
class Gaps:
    """What a field model must remember of its gaps, to cokrige from the measured cells alone.

    A neighbourhood may hold few cells of a variable, and all to one side, so they say too little of
    its mean. The gaps are therefore filled about the `levels` of the whole survey, and the mean of
    the filled neighbourhood is then estimated as in ordinary kriging. Global cokriging needs none.
    """

    cells: Mask  # (n, p), those that were not measured
    levels: Array  # the variables' likeliest means, less the separation's `mean`
    local: bool = False  # else the levels are the means everywhere, as up to format 5


def _mixed(values: Array, matrix: Array) -> Array:
    """Multiply each site's q values, in an (n, q) or (n, q, sets) array, by a square matrix."""
    rows = np.moveaxis(values, 1, -1)
    products = core.project(rows.reshape(-1, len(matrix)), np.zeros(len(matrix)), matrix.T, 1)
    return np.moveaxis(products.reshape(rows.shape), -1, 1)


class CokrigingSites(KrigingSites):
    """Fields that are the `unmixing` of variables, of which some cells were only filled in."""

    correlated = True

    def __init__(self, fields: Survey, unmixing: Array, gaps: Gaps) -> None:
        self.unmixing, self.mixing, self.gaps = unmixing, np.linalg.inv(unmixing), gaps
        super().__init__(fields, np.where(gaps.cells, np.nan, _mixed(fields.values, self.mixing)))
        self.missing = np.isnan(self.distinct.values)
        counts = self.distinct.merged(gaps.cells.sum(axis=1, keepdims=True) * 1.0)[:, 0]
        self.incomplete: Mask = (counts > 0) | (not gaps.local)  # so their neighbours are cokriged

    def _by_variable(self, cells: Array) -> Array:
        """Average each variable over the rows in which it was measured, if a site has any."""
        if self.distinct.members is None:
            return cells
        filled, cells = self.distinct.merged(cells), cells.copy()
        cells[self.gaps.cells] = np.nan
        measured = self.distinct.merged(cells)
        return np.where(np.isnan(measured), filled, measured)

    def merged(self, values: Array) -> Array:
        if self.distinct.members is None:
            return values
        return _mixed(self._by_variable(_mixed(values, self.mixing)), self.unmixing)

    def _lists(
        self, models: Sequence[Matern], at: Array, options: KrigingOptions, n_sets: int = 1
    ) -> Iterator[tuple[Ids, Ids, Integers]]:
        """Yield the targets near gaps, the neighbours that all sources share, and their starts."""
        (n, d), neighborhood, width = self.points.shape, options.neighborhood, len(models) * n_sets
        common = mean_anisotropy(models, d)
        points, targets = (stretched(common, sites, self.points[0]) for sites in (self.points, at))
        if neighborhood.count >= n:
            for rows in self._batches(targets, width, options):
                yield rows, np.arange(n, dtype=np.uint32), np.array([0, n])
            return
        search = GappedNeighborSearch(points, self.points, neighborhood, self.threads, self.missing)
        for rows in self._batches(targets, neighborhood.count * width, options):
            usual = search.usual(targets[rows])
            if (near := np.asarray(self.incomplete[usual].any(axis=1))).any():
                yield rows[near], *search.widened(targets[rows[near]], usual[near])

    def check_size(self, models: Sequence[Matern], at: Array, neighborhood: Neighborhood) -> None:
        gaps, p = self.missing.sum(axis=1), len(models)
        most = min(len(gaps), neighborhood.count + p * -(-neighborhood.count // 2))
        if can_cokrige(most, p, np.sort(gaps)[-most:].sum()):  # which settles nearly all cases
            return
        for _, lists, starts in self._lists(models, at, KrigingOptions(neighborhood)):
            n_gaps = np.add.reduceat(gaps[lists], starts[:-1]).max()
            check_cokriging(neighborhood, np.diff(starts).max(), p, n_gaps)

    def krige(
        self,
        sets: Array,
        models: Sequence[Matern],
        at: Array,
        options: KrigingOptions,
        drift: DriftErrors | None = None,
    ) -> tuple[Array, Errors]:
        (n, d), (_, q, count) = self.points.shape, sets.shape
        means, far = np.empty((len(at), q, count)), np.ones(len(at), bool)
        own, shared = np.zeros((len(at), q)), np.zeros((len(at), q, q))
        hits = self.coincident(at) if options.noise else np.full(len(at), -1)
        site_errors, twin_nuggets = self._site_errors(models)
        centre, width = (self.unmixing @ self.gaps.levels)[:, None], count
        if drift:
            root, (rows, k) = drift.shared_root(), drift.at_rows.shape
            design = self._by_variable(np.broadcast_to(drift.at_rows[:, None], (rows, q, k)))
            slopes, width = np.einsum("js,kst->jkt", self.mixing, root), count + root.shape[2]
        for part, lists, starts in self._lists(models, at, options.part(0, 2), width):
            sites, places = np.unique(lists, return_inverse=True)
            cells = _mixed(sets[sites] - centre, self.mixing)
            if drift:
                cells = np.dstack([cells, (design[sites].swapaxes(0, 1) @ slopes).swapaxes(0, 1)])
            cells[self.missing[sites]] = np.nan
            kriged, covariances = core.cokrige(
                self.points[sites],
                errors=site_errors[sites],
                values=cells,
                unmixing=self.unmixing,
                models=list(map(for_core, models, twin_nuggets)),
                stretches=np.array([stretch_of(model, d) for model in models]),
                at=at[part],
                neighbors=places.astype(np.uint32),
                starts=starts,
                hits=np.where(hits[part] < 0, -1, np.searchsorted(sites, hits[part])),
                ordinary=options.neighborhood.count >= n,
                local=self.gaps.local,
                threads=self.threads,
            )
            options.filter_nuggets(np.einsum("ijj->ij", covariances), models)
            if drift:
                deviations = np.tensordot(drift.at_targets[part], root, 1) - kriged[..., count:]
                covariances += deviations @ deviations.swapaxes(1, 2)
            means[part], shared[part], far[part] = centre + kriged[..., :count], covariances, False
        if far.any():
            rest = drift and drift._replace(at_targets=drift.at_targets[far])
            means[far], errors = super().krige(sets, models, at[far], options.part(1, 2), rest)
            own[far], shared[far] = errors.own, 0 if errors.shared is None else errors.shared
        return means, Errors(own, shared)
