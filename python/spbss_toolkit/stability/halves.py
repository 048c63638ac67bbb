"""The rows of a fit, or a sample of them, and fits of their parts made as that one was."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Integers, Mask
from spbss_ext._input.arrays import is_lazy
from spbss_ext._input.checked import CheckedInput, GapPolicy
from spbss_ext._input.coords import Space
from spbss_ext._input.sparse import SparseTable
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernel, Weights
from spbss_ext._points.sites import Sites
from spbss_ext._points.survey import Survey
from spbss_ext._result import (
    SBSSResult,
    is_reduced,
    options_of,
    parts_of,
    stored_sources,
    transform_of,
)
from spbss_ext._steps.diagonalize import EXACT_LIMIT
from spbss_ext._steps.pca import sparse_components

from ..estimators import GAPPED, estimator_of
from ..estimators.alike import fit_alike
from ..estimators.nonstationary import block_labels
from ..fields.neighbors import compact_parts
from ..fields.training import TrainingData
from ..grid.cubes import Cube
from ..grid.pixels import PixelSelection
from ..grid.raster import TILE_ENTRIES
from ..prediction.gaps import separate_with_gaps
from ..prediction.overlap import check_counts, check_overlap

PATCHES = 64  # a sample is made of about so many compact ones, so that neighbours stay together
REFIT_TOLERANCE = 1e-6  # radians, far below any difference that matters here


@dataclass(frozen=True)
class FittedRows:
    """Rows at their sites, in the coordinates that the fit's estimator worked on."""

    fit: SBSSResult
    sites: Sites
    table: Table | SparseTable
    kernels: tuple[Kernel, ...]  # as they apply to these rows
    sources: Array  # of the fit
    outliers: Mask
    blocks: Integers | None = None  # of `nonstationary_sbss`
    untransformed: Table | None = None  # whose digits show which columns were derived from others

    @classmethod
    def of_points(
        cls, fit: SBSSResult, given: CheckedInput, blocks: Data, limit: int, runtime: Runtime
    ) -> "FittedRows":
        """Take the usable rows, or compact runs of about `limit` of them."""
        rows = given.usable()
        if rows.table.shape[1] != len(fit.mean):
            raise ValueError(
                f"X has shape {given.table.shape}, but the fit needs {len(fit.mean)} columns"
            )
        n = rows.table.shape[0]
        places = Survey.at(rows, Table("X", np.empty((n, 0))), runtime)
        _check_parts(fit, places.layout)
        chosen = np.arange(n)
        if n > limit:
            runs = np.array_split(places.layout.search()[0].order(), -(-PATCHES * n // limit))
            picks = np.linspace(0, len(runs) - 1, PATCHES).round().astype(int)
            chosen = np.sort(np.concatenate([runs[i] for i in picks])).astype(np.int64)
        in_input = places.gather(np.arange(places.n_given))[chosen]

        table = rows.table.take(chosen)
        untransformed = table if isinstance(table, Table) and transform_of(fit).name else None
        if isinstance(table, Table):
            table = transform_of(fit).coordinates(table)
            if not (used := np.isfinite(fit.mean)).all():
                table = table.pick(np.flatnonzero(used).tolist())
        whole = n == fit.n_samples
        sources = _checked_sources(fit, table, in_input if whole else None, places.n_given, runtime)
        outliers = np.zeros(len(chosen), bool)
        if whole and fit.outliers is not None and fit.outliers.size == places.n_given:
            outliers = fit.outliers.ravel()[in_input]
        labels = None if blocks is None else block_labels(places, blocks)[0][chosen]
        kernels = places.restrict(fit.kernels, chosen)
        sites = places.layout.take(chosen)
        return cls(fit, sites, table, kernels, sources, outliers, labels, untransformed)

    @classmethod
    def of_raster(cls, fit: SBSSResult, cube: Cube, limit: int, runtime: Runtime) -> "FittedRows":
        """Take the pixels that were used, or evenly spread windows of about `limit` of them."""
        on_rasters = estimator_of(fit).on_rasters
        if cube.shape[-1] != len(fit.mean) or transform_of(fit).name or not on_rasters:
            raise ValueError(
                f"X has shape {cube.shape}, but without coords it must be the cube of a fit by "
                f"jd_sbss_grid, with its {len(fit.mean)} bands"
            )
        shape, used = cube.shape[:-1], np.isfinite(fit.mean)
        selection = PixelSelection(GapPolicy("omit"), None if used.all() else used)
        side = max(2, round((limit / PATCHES) ** (1 / len(shape))))
        pixels, rows = [], []
        for tile in cube.tiles(max(1, TILE_ENTRIES // math.prod(cube.shape[1:]))):
            values, valid = selection.read(tile)
            wanted = np.ones(values.shape[:-1], bool) if valid is None else valid.copy()
            grids = list(np.ix_(*map(np.arange, wanted.shape)))
            windows = [(grids[0] + tile.start) // side, *(grid // side for grid in grids[1:])]
            # Multiples of these irrational numbers spread the windows evenly.
            draws = sum(each * np.sqrt(k) for each, k in zip(windows, (2, 3, 7), strict=False)) % 1
            wanted &= draws < limit / min(fit.n_samples, math.prod(shape))
            pixels.append(np.argwhere(wanted) + tile.start * np.eye(len(shape), dtype=int)[0])
            rows.append(values[wanted])
        at = np.concatenate(pixels)
        table = replace(cube.table(np.concatenate(rows), selection.bands), columns=None)
        same_grid = np.shape(fit.sources)[:-1] == shape
        in_input = np.ravel_multi_index(tuple(at.T), shape)
        sources = _checked_sources(
            fit, table, in_input if same_grid else None, math.prod(shape), runtime
        )
        outliers = np.zeros(len(at), bool)
        if fit.outliers is not None and fit.outliers.shape == shape:
            outliers = fit.outliers.ravel()[in_input]
        sites = Sites(at @ cube.steps, Space("euclidean", len(shape)), runtime)
        return cls(fit, sites, table, fit.kernels, sources, outliers)

    def compact_parts(self, count: int) -> Integers:
        """Number compact parts of equal size. The rows of one site are cut by their times."""
        times = self.sites.times
        order = np.arange(len(self.sources)) if times is None else np.argsort(times.values)
        labels = np.empty(len(order), np.int64)
        labels[order] = compact_parts(self.sites.points[order], count)
        return labels

    def weights(self) -> Array:
        """Return the say that each row has in a correlation. Outliers had none in the fit."""
        weigh = estimator_of(self.fit).row_weights
        return weigh(self.sources) if weigh else 1.0 - self.outliers

    def refitted_sources(self, chosen: Mask) -> Array:
        """Fit the chosen rows alone, and return the sources which that gives at all the rows."""
        fit, pca, runtime = self.fit, options_of(self.fit).pca, self.sites.runtime
        if self.blocks is not None:  # a sliver of a block has no covariance matrix
            sizes = np.bincount(self.blocks[chosen], minlength=self.blocks.max() + 1)
            chosen = chosen & (sizes[self.blocks] > (pca or self.table.shape[1]))
        rows = np.flatnonzero(chosen)
        sites, table = self.sites.take(rows), self.table.take(rows)
        if isinstance(table, SparseTable):
            axes, scores = sparse_components(table, pca, runtime.threads)
            survey = Survey(sites, scores, runtime, axes=axes)
        else:
            given = self.untransformed and self.untransformed.take(rows)
            survey = Survey(sites, table, runtime, transform=transform_of(fit), untransformed=given)
            survey = survey.reduced(pca)
        kernels = tuple(
            Weights(k.matrix[rows][:, rows]) if isinstance(k, Weights) else k for k in self.kernels
        )
        part = _fit_alike(fit, survey, kernels, None if self.blocks is None else self.blocks[rows])
        if estimator_of(fit) is GAPPED:  # the fit's own sources fill the gaps
            return self.sources @ (part.unmixing @ fit.mixing).T
        return _unmixed(part, self.table, runtime)


def _fit_alike(
    fit: SBSSResult, survey: Survey, kernels: tuple[Kernel, ...], blocks: Integers | None
) -> SBSSResult:
    """Run the fit's estimator with its options."""
    # Where all components are computed anyway, one that has changed places can still be matched.
    width, r = survey.values.shape[1], len(fit.unmixing)
    count = min(r, width) if is_reduced(fit) and width > EXACT_LIMIT else None
    if estimator_of(fit) is GAPPED:
        check_counts(survey.table)
        check_overlap(survey)
        if (samples := TrainingData.of(survey).rows_to_fit()).gapped:
            return separate_with_gaps(samples, kernels)[0]
        survey = samples.survey
    return fit_alike(fit, survey, kernels, blocks, count, REFIT_TOLERANCE)


def _unmixed(fit: SBSSResult, table: Table | SparseTable, runtime: Runtime) -> Array:
    """Return a fit's sources for rows in the coordinates of its estimator."""
    used = np.isfinite(fit.mean)
    mean, unmixing = (
        transform_of(fit).to_basis(each[..., used]) for each in (fit.mean, fit.unmixing)
    )
    if isinstance(table, SparseTable):
        return table.project(mean, unmixing.T, runtime.threads)
    return core.project(table.values, mean, unmixing.T, runtime.threads)


def _checked_sources(
    fit: SBSSResult,
    table: Table | SparseTable,
    rows: Integers | None,
    n_given: int,
    runtime: Runtime,
) -> Array:
    """Return the sources of the table, which must be those that the fit holds for these `rows`."""
    stored = None
    if rows is not None and fit.sources is not None and not is_lazy(fit.sources):
        stored = stored_sources(fit)
        stored = np.asarray(stored[rows], np.float64) if len(stored) == n_given else None
    if estimator_of(fit) is GAPPED:
        if stored is None:
            raise ValueError(
                "a fit with gaps needs its sources, and all the rows that it was made with"
            )
        return stored
    sources = _unmixed(fit, table, runtime)
    if stored is not None and not np.allclose(sources, stored, 1e-3, 1e-2 * sources.std()):
        raise ValueError(
            "X does not give the sources of the fit; pass the data that it was made with, in the "
            "same order and units"
        )
    return sources


def _check_parts(fit: SBSSResult, sites: Sites) -> None:
    """Refuse rows that are not divided by groups and times as those of the fit were."""
    split_by, _ = parts_of(fit)
    if split_by is None:  # a model of format version 1 does not know
        return
    passed = {"groups": sites.groups is not None, "time": sites.timed}
    if missing := [name for name in split_by if not passed[name]]:
        raise ValueError(f"the fit was made with {missing[0]}; pass the same {missing[0]}=")
    if extra := [name for name in sites.parts()[0] if name not in split_by]:
        raise ValueError(f"the fit was made without {extra[0]}; leave it out")
