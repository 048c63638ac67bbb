"""The class `FieldModel`: a multivariate field as a mixture of independent univariate ones."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from spbss_ext._base.archive import ModelFile, Reader, Writer, attributes
from spbss_ext._base.checks import number, one_of, probability, whole_number
from spbss_ext._base.pickling import PlainParts
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Integers, Mask, RowLabels
from spbss_ext._base.warnings import SBSSWarning
from spbss_ext._input.arrays import as_numbers
from spbss_ext._input.coords import Space
from spbss_ext._input.labels import as_labels
from spbss_ext._input.tables import Table, check_aligned, row_labels, row_name, with_nan_rows
from spbss_ext._points.sites import Sites, to_chord
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, transform_of
from spbss_ext._result.result import Components, chosen_components

from ..estimators import estimator_of
from ..fields.cokriging import Gaps
from ..fields.kriging import TWIN_DISTANCE
from ..fields.matern import Matern, anisotropy_text, by_headings, mean_over_directions
from ..fields.neighbors import Neighborhood
from ..types import N_NEIGHBORS, RandomState, Search
from .back_transform import LeftOut
from .composition import Size, back_transform_for
from .covariates import Covariates, Drift
from .distribution import Prediction
from .folds import assign_folds, describe_matching
from .known import check_transform, variable_positions
from .latent import LatentFields
from .plausibility import IDW_REMEDY, RangeCheck, warn_of_biased_means
from .storage import pack_field, unpack_field
from .targets import TargetData
from .ties import Ties
from .validation import CrossValidation, cross_validate


@dataclass(frozen=True, repr=False, eq=False)
class FieldModel(PlainParts):
    """What `fit_field` returns: the variables as a mixture of independent fields.

    Attributes:
        separation: the `SBSSResult` that gives the mixture.
        models: a `Matern` for each source.
        coords: (n, d), the sites of the rows that were used.
        sources: (n, r), at those sites. In a row with gaps they are partly predicted, and in
            one with a censored value partly drawn. With covariates, they are what the drift leaves.
        crs: that of the coordinates, if they had one.
        warnings: the `SBSSWarning` instances that `fit_field` gave, as `SBSSResult` has them.
    """

    separation: SBSSResult
    models: tuple[Matern, ...]
    coords: Array
    sources: Array
    _: KW_ONLY
    crs: str | None = None
    warnings: tuple[SBSSWarning, ...] = ()
    _coord_names: tuple[str, ...] | None = None
    _values: Any = None  # the samples' values, which a reduced fit cannot rebuild from its sources
    _gaps: Gaps | None = None
    _size: Size | None = None
    _search: Search = "nearest"
    _kept: Mask | None = None  # which of the input's rows were used; None for all
    _index: RowLabels = None  # the labels of all the input's rows
    _covariates: Covariates | None = None
    _drift: Drift | None = None
    _ties: Ties | None = None
    _by_headings: bool = False  # angles are compass directions; False for files before format 5
    _steady: bool = False  # see `Neighborhood.steady`; False for files before format 6

    _PARTS: ClassVar[dict[str, Any]] = {
        "_gaps": Gaps,
        "_size": Size,
        "_covariates": Covariates,
        "_drift": Drift,
        "_ties": Ties,
    }

    def _mirrored(self, models: Sequence[Matern]) -> tuple[Matern, ...]:
        """Turn angles from the compass to the order of the coordinates' columns, or back."""
        return by_headings(models, self._coord_names if self._by_headings else None)

    def _survey(self, runtime: Runtime) -> Survey:
        """Return the sources at their sites, as a survey."""
        space = Space(self.separation.metric, self.coords.shape[1], self._coord_names, self.crs)
        table = Table("sources", self.sources)
        return Survey(Sites(self.coords, space, runtime), table, runtime, self._kept, self._index)

    def _latent_fields(self, runtime: Runtime, *, noise: bool = True) -> LatentFields:
        """Return the fields to krige or simulate. What a reduced fit leaves out is `noise`."""
        fit, survey, models = self.separation, self._survey(runtime), self._mirrored(self.models)
        reduced = noise and self._values is not None
        left_out = LeftOut(fit, self.sources, self._values) if reduced else None
        back = back_transform_for(fit, self._size, left_out)
        if size := self._size:
            survey = survey.with_values(np.c_[self.sources, size.values])
            models = (*models, size.model)
        return LatentFields(survey, models, back, self._gaps, self._drift, self._ties)

    def _targets(
        self,
        latent: LatentFields,
        at: Data,
        covariates: Data,
        known: Data,
        max_distance: float | None,
        noise: bool,
    ) -> tuple[TargetData, Mask]:
        """Convert what is given for the locations, and mark those that are not left blank."""
        if known is not None and not noise:
            raise ValueError("known values hold their nugget, so they cannot go with noise=False")
        targets = TargetData(latent.sites.locate(at), index=row_labels(at))
        wanted = latent.sites.within(targets.points, max_distance)
        if self._covariates and self._drift:
            targets = targets.with_covariates(covariates, self._covariates)
            assert targets.design is not None
            wanted &= ~np.isnan(targets.design[:, 0])
            self._covariates.warn_of_extrapolation(targets.design[wanted], self._drift.design)
        elif covariates is not None:
            raise ValueError("the model has no covariates; pass them to fit_field too")
        if known is not None:
            targets = targets.with_known(known, self.separation, censored=bool(self._ties))
        return targets, wanted

    def _range_check(self, targets: TargetData) -> RangeCheck:
        return RangeCheck(self._latent_fields(Runtime(1)), targets.known)

    def _neighborhood(
        self, latent: LatentFields, n_neighbors: int, search: Search | None
    ) -> Neighborhood:
        chosen = self._search if search is None else search
        return replace(
            Neighborhood.of(n_neighbors, chosen, len(latent.sites.points)), steady=self._steady
        )

    def __repr__(self) -> str:
        named = dict(zip(self.separation.component_names, self.models, strict=True))
        if self._size:
            (named["size"],) = self._mirrored([self._size.model])
        head = "source      shape      range       sill     nugget"
        if any(model.ratios for model in named.values()):
            head += "  ratios; angles"
        lines = [f"FieldModel of {self.separation!r}", head]
        for name, m in named.items():
            values = (m.shape, m.range, m.partial_sill, m.nugget)
            numbers = "".join(f"{value:>11.4g}" for value in values)
            lines.append(f"{name:<6}{numbers}  {anisotropy_text(m)}".rstrip())
        if self._covariates and self._drift:
            lines += self._drift.table(self._covariates, self.separation.variable_names)
        return "\n".join(lines)

    def predict(
        self,
        at: Data,
        *,
        covariates: Data = None,
        known: Data = None,
        n_neighbors: int = N_NEIGHBORS,
        search: Search | None = None,
        max_distance: float | None = None,
        noise: bool = True,
        keep: Components = None,
        covariance: bool = False,
        method: str = "kriging",
        power: float = 2,
        n_threads: int | None = None,
        progress: bool = False,
    ) -> Prediction:
        """Predict every variable at new locations.

        Args:
            at: (m, d) locations: an array, a frame whose columns are matched to those of the
                samples' coordinates, or GeoPandas points, which are reprojected to their CRS.
            covariates: those of `fit_field`, with a row for each location. Where one is missing,
                the prediction is NaN.
            known: variables that were measured at these locations: some columns by name, or all p
                with NaN where unknown. They come back as given, and improve the others.
            n_neighbors: how many sites to use; n or more is exact global kriging. With gaps, more
                are added until each variable is measured at half as many.
            search: ``"nearest"``, or ``"spread"`` to reach past the nearest drillhole or cluster.
                The default is the second if the models were fitted to sites along lines.
            max_distance: beyond this distance from every sample, the prediction is NaN.
            noise: False filters the nugget out, so at sampled sites it gives denoised values.
            keep: the components to interpolate, as in `SBSSResult.inverse_transform`. The others
                stay at their mean, and add their whole variance to the error.
            covariance: whether to return each location's p x p error covariance too.
            method: ``"kriging"``, or ``"idw"``, which is quick but has no errors.
            power: ``"idw"`` weighs by 1 / distance ** power.
            n_threads: by default, all that the process may use.
            progress: whether to show progress on standard error.

        Returns:
            A `Prediction`, in the units of the samples.
        """
        one_of("method", method, ("kriging", "idw"))
        needs_errors = covariance or known is not None or not noise
        if method == "idw" and (needs_errors or search not in (None, "nearest")):
            raise ValueError(
                "method='idw' has no error model, so no covariance, known, noise=False or search; "
                "use 'kriging'"
            )
        if len(chosen := chosen_components(keep, len(self.models))) == 0:
            raise ValueError("keep names no component; keep at least one")
        latent = self._latent_fields(Runtime.of(n_threads, progress), noise=noise)
        dropped = np.arange(len(latent.models)) < len(self.models)
        dropped[chosen] = False
        targets, wanted = self._targets(latent, at, covariates, known, max_distance, noise)
        rows = np.flatnonzero(wanted)
        prediction = latent.back_transform.empty_prediction(
            len(wanted), row_labels(at), errors=method != "idw", covariance=covariance
        )
        if method == "idw":
            exponent = number("power", power, positive=True)
            weigh = partial(LatentFields.weigh_by_distance, n_neighbors=n_neighbors, power=exponent)
            if len(rows):
                prediction.mean[rows] = weigh(latent, targets.take(rows), kept=~dropped)
            warn_of_biased_means(latent, weigh, IDW_REMEDY)
        else:
            neighborhood = self._neighborhood(latent, n_neighbors, search)
            if len(rows):
                extremes = latent.krige(
                    prediction, targets, rows, neighborhood, noise=noise, dropped=dropped
                )
                latent.sites.warn_of_conflicts(latent.models, extremes, ~dropped)
        check = self._range_check(targets)
        check.add(prediction.mean)
        check.warn("predictions")
        return prediction

    def simulate(
        self,
        at: Data,
        n_realizations: int = 1,
        *,
        covariates: Data = None,
        known: Data = None,
        random_state: RandomState = None,
        n_neighbors: int = N_NEIGHBORS,
        search: Search | None = None,
        max_distance: float | None = None,
        noise: bool = True,
        n_threads: int | None = None,
        progress: bool = False,
    ) -> Array:
        """Draw maps of all variables that honour the samples, and vary as the model says.

        Args:
            at: (m, d) locations, as for `predict`.
            n_realizations: how many maps to draw.
            random_state: a seed or a NumPy generator. A seed repeats on any thread count, and
                gives other numbers at other locations.
            covariates, known: as for `predict`.
            n_neighbors, search, max_distance, noise, n_threads, progress: as for `predict`.

        Returns:
            An (n_realizations, m, p) array, in the units of the samples.

        Example:
            >>> coords = np.random.default_rng(0).uniform(0, 20, (400, 2))
            >>> X = sb.simulate(coords, [sb.Matern(1.5, 2), sb.Matern(0.5, 1)], random_state=0)
            >>> maps = sb.fit_field(coords, X).simulate([coords[0], [5, 5]], 100, random_state=0)
            >>> maps.shape, np.allclose(maps[:, 0], X[0])
            ((100, 2, 2), True)
        """
        count = whole_number("n_realizations", n_realizations, 1)
        maps = self._realizations(
            at,
            count,
            covariates=covariates,
            known=known,
            random_state=random_state,
            n_neighbors=n_neighbors,
            search=search,
            max_distance=max_distance,
            noise=noise,
            runtime=Runtime.of(n_threads, progress),
            held=count,
        )
        first = next(maps)
        realizations = np.empty((count, *first.shape))
        realizations[0] = first
        for i, realization in enumerate(maps, 1):
            realizations[i] = realization
        return realizations

    def _realizations(
        self,
        at: Data,
        count: int,
        *,
        covariates: Data,
        known: Data,
        random_state: RandomState,
        n_neighbors: int,
        search: Search | None,
        max_distance: float | None,
        noise: bool,
        runtime: Runtime,
        held: int = 0,
    ) -> Iterator[Array]:
        """Yield the maps of `simulate` one by one, so that a caller need not hold them all."""
        latent = self._latent_fields(runtime, noise=noise)
        neighborhood = self._neighborhood(latent, n_neighbors, search)
        targets, near = self._targets(latent, at, covariates, known, max_distance, noise)
        drawn: Iterable[Array] = itertools.repeat(np.empty((0, len(self.separation.mean))), count)
        if near.any():
            options: dict[str, Any] = {"noise": noise, "random_state": random_state, "held": held}
            drawn = latent.simulate(targets.take(near), count, neighborhood, **options)
        check = self._range_check(targets)
        for realization in drawn:
            values = with_nan_rows(realization, near)
            check.add(values)
            yield values
        check.warn("simulated values")

    def cross_covariance(self, h: Data, direction: Data = None) -> Array:
        """Evaluate the model's covariances between the variables, after any transform.

        Args:
            h: distances, in an array of any shape.
            direction: a vector along which they run; by default the mean over all directions.

        Returns:
            A p x p matrix for each distance. For a composition it is in centred log-ratios.
        """
        distances = as_numbers("h", h).reshape(np.shape(h))
        chords = np.vectorize(to_chord, [float])(distances, self.separation.metric)
        by_source = [
            mean_over_directions(model, chords) if direction is None else model(chords, direction)
            for model in self._mirrored(self.models)
        ]
        A = self.separation.mixing
        covariances = (A * np.stack(by_source, -1)[..., None, :]) @ A.T
        if self._values is not None and (distances == 0).any():
            root = LeftOut(self.separation, self.sources, self._values).root()
            covariances[distances == 0] += root @ root.T
        return covariances

    def cross_validate(
        self,
        folds: int = 10,
        *,
        targets: Data = None,
        groups: Data = None,
        method: str = "random",
        level: float = 0.9,
        refit: bool = False,
        known: str | Sequence[str] | None = None,
        n_neighbors: int = N_NEIGHBORS,
        search: Search | None = None,
        random_state: RandomState = 0,
        n_threads: int | None = None,
        progress: bool = False,
    ) -> CrossValidation:
        """Predict each fold from the others, and score the errors and intervals.

        Args:
            folds: how many. The rows of one site share a fold.
            targets: the locations of the map that is to be made, as ``at`` of `predict`. Held-out
                rows then lie as far from the others as those lie from the samples, so the scores
                foretell the map's errors. Without them, clustered samples flatter it.
            groups: a label for each row of X, such as its drillhole. A group's rows share a fold,
                and with fewer groups than `folds` each is one.
            method: ``"random"``, or ``"spatial"`` for compact areas, which tests extrapolation.
            level: the probability of the intervals whose coverage is counted.
            refit: whether to fit the separation, the models and the drift anew to each fold's other
                rows. Without it, those from all the data serve, which flatters small surveys. The
                transform always does, and anisotropy is looked for again only if the model has
                some. A row whose level of a factor is in no other fold gets no prediction.
            known: the names of variables that are taken as known at the rows held out.
            n_neighbors, search, n_threads, progress: as for `predict`.
            random_state: the seed that deals the folds.

        Returns:
            A `CrossValidation`.
        """
        fit, runtime = self.separation, Runtime.of(n_threads, progress)
        if refit and not self._can_refit:
            raise ValueError(
                f"refit=True can only repeat jd_sbss without Weights, or factor_sbss, not {fit!r}"
            )
        level = probability("level", level)
        names = [known] if isinstance(known, str) else [] if known is None else list(known)
        if names:
            check_transform(transform_of(fit))
        positions = variable_positions(list(map(str, names)), fit.variable_names)
        latent = self._latent_fields(Runtime(runtime.threads))
        if left_out := latent.back_transform.left_out:
            left_out.check_size("cross-validation")
        neighborhood = self._neighborhood(latent, n_neighbors, search)
        points = latent.survey.layout.points
        at = None if targets is None else latent.sites.locate(targets, name="targets")
        labels = assign_folds(
            points,
            folds,
            method=method,
            groups=None if groups is None else self._group_numbers(groups),
            close=TWIN_DISTANCE * latent.sites.spacing,
            random_state=random_state,
            targets=at,
        )
        at_random = method == "random" and groups is None and at is None
        with runtime.stage("cross-validating") as show:
            scores = cross_validate(
                latent,
                labels,
                neighborhood,
                level=level,
                refit=refit,
                known=positions,
                dealt=self._search == "spread" and at_random,
                progress=show,
            )
        if at is None:
            return scores
        return replace(scores, _matching=describe_matching(points, labels, at, fit.metric))

    @property
    def _can_refit(self) -> bool:
        fit = self.separation
        return estimator_of(fit).refits_folds and all(kernel._is_spatial for kernel in fit.kernels)

    def _group_numbers(self, groups: Data) -> Integers:
        """Number the groups, whose labels are for all the input's rows or for those in use."""
        n, index = len(self.coords), self._index
        kept = np.ones(n, bool) if self._kept is None else self._kept
        if np.shape(groups)[:1] == (n,):
            kept, index = kept[kept], None if index is None else index[kept]
        numbers = as_labels("groups", groups, len(kept))[0]
        check_aligned("groups", row_labels(groups), "X", index)
        if (missing := (numbers < 0) & kept).any():
            raise ValueError(
                f"groups has a missing value at {row_name(index, missing.argmax())}; label it"
            )
        return numbers[kept]

    def save(self, path: ModelFile) -> None:
        """Write the model, with the samples that prediction needs, for `load`.

        Args:
            path: the file, which gets no suffix added, or one that is open for writing bytes.
        """
        archive = Writer()
        pack_field(attributes(self), archive)
        archive.save(path)


def load_field(archive: Reader) -> FieldModel:
    """Read the field model in an open model file."""
    return FieldModel(**unpack_field(archive))
