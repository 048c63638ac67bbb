"""Kriging and conditional simulation of the independent fields behind a field model.

The samples themselves may be uncertain: a censored score has several draws. Kriging is linear, so
each is one more set of values, which shares the weights. Their differences add to the errors.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._transforms import IDENTITY

from ..fields.cokriging import CokrigingSites, Gaps
from ..fields.kriging import DriftErrors, Errors, KrigingOptions, KrigingSites
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from ..fields.simulation import ConditionalSimulation
from ..types import RandomState
from .back_transform import BackTransform, check_dense
from .covariates import Drift
from .distribution import Prediction
from .known import Update
from .targets import TargetData
from .ties import Ties


@dataclass(frozen=True)
class LatentFields:
    """The independent fields at the samples, their models, and the way back to the variables.

    The survey's columns are the sources, and then any `Size` of a composition.
    """

    survey: Survey
    models: Sequence[Matern]
    back_transform: BackTransform
    gaps: Gaps | None = None
    drift: Drift | None = None
    ties: Ties | None = None

    @property
    def fit(self) -> SBSSResult:
        return self.back_transform.fit

    def take(self, rows: Integers) -> "LatentFields":
        """Return the same fields with only these rows as samples."""
        return replace(
            self,
            survey=self.survey.take(rows),
            gaps=self.gaps and replace(self.gaps, cells=self.gaps.cells[rows]),
            drift=self.drift and replace(self.drift, design=self.drift.design[rows]),
            ties=self.ties and self.ties.take(rows),
        )

    def held_out(self, folds: Integers) -> Iterator[tuple["LatentFields", Mask, str | None]]:
        """Yield the fields without each fold, its rows, and any variable that only it measured."""
        for held in (folds == fold for fold in range(folds.max() + 1)):
            rest = self.take(np.flatnonzero(~held))
            lost = rest.gaps.cells.all(axis=0) if rest.gaps else np.zeros(1, bool)
            yield rest, held, self.fit.variable_names[lost.argmax()] if lost.any() else None

    @property
    def own_sites(self) -> TargetData:
        """The samples as targets, for holding them out."""
        return TargetData(self.survey.layout.points, self.drift.design if self.drift else None)

    def drift_at(self, targets: TargetData) -> Array | None:
        return targets.drift(self.drift.coefficients) if self.drift else None

    def beside_fields(self, purpose: str) -> Array:
        """Return what the samples hold beside their mixed fields, with NaN at gaps."""
        left_out = self.back_transform.left_out
        rest = np.zeros((self.survey.n, len(self.fit.mean)))
        if left_out:
            rest += left_out.residuals(purpose)
        if self.drift:
            rest += self.own_sites.drift(self.drift.coefficients)
        if self.gaps:
            rest[self.gaps.cells] = np.nan
        return rest

    def scores(self, purpose: str) -> Array:
        """Return the samples on the scale of the fit."""
        return self.back_transform.mixed(self.survey.values) + self.beside_fields(purpose)

    def observed(self, purpose: str) -> Array:
        """Return the samples in the user's units."""
        return self.back_transform.values(self.survey.values, self.beside_fields(purpose))

    @cached_property
    def sites(self) -> KrigingSites:
        """What kriging starts from."""
        if self.gaps is None:
            return KrigingSites(self.survey)
        return CokrigingSites(self.survey, self.fit.unmixing, self.gaps)

    @cached_property
    def _draws(self) -> Array:
        """How each draw of the censored scores changes the fields at the `sites`."""
        assert self.ties
        return self.sites.merged(self.ties.changes(self.fit.unmixing))

    def _drift_errors(self, targets: TargetData) -> DriftErrors | None:
        """Return them for all the fields, of which a composition's size has none."""
        if self.drift is None or targets.design is None:
            return None
        extra = len(self.models) - self.drift.errors.shape[1]
        root = np.pad(self.drift.errors, ((0, 0), (0, extra), (0, 0)))
        return DriftErrors(self.drift.design, targets.design, root)

    def _krige_fields(self, targets: TargetData, options: KrigingOptions) -> tuple[Array, Errors]:
        """Return the fields, and their errors with those of the drift and the censored scores."""
        sets, drift = self.sites.values[..., None], self._drift_errors(targets)
        sets = sets + self._draws if self.ties else sets
        sets, errors = self.sites.krige(sets, self.models, targets.points, options, drift)
        if (count := sets.shape[2]) == 1:
            return sets[..., 0], errors
        # By Rubin's rule, the mean of few draws has an error of its own.
        means = sets.mean(axis=2)
        deviations = math.sqrt((1 + 1 / count) / (count - 1)) * (sets - means[..., None])
        if options.noise:  # a censored sample is its limit, whatever its score
            deviations[self.sites.coincident(targets.points) >= 0] = 0
        errors.add_shared(deviations)
        return means, errors

    def _krige_kept(
        self, targets: TargetData, options: KrigingOptions, dropped: Mask
    ) -> tuple[Array, Errors]:
        """Leave the `dropped` fields at 0, with their whole variance as the error."""
        at = targets.points
        if self.gaps or self.drift or self.ties:
            means, errors = self._krige_fields(targets, options)
        else:  # the others can be kriged without them
            kept, (means, own) = np.flatnonzero(~dropped), np.zeros((2, len(at), len(dropped)))
            sets, models = self.sites.values[:, kept, None], [self.models[j] for j in kept.tolist()]
            sets, found = self.sites.krige(np.ascontiguousarray(sets), models, at, options)
            means[:, kept], own[:, kept], errors = sets[..., 0], found.own, Errors(own)
        priors = [m.variance if options.noise else m.partial_sill for m in self.models]
        shared = None if errors.shared is None else errors.shared * np.outer(~dropped, ~dropped)
        return means * ~dropped, Errors(np.where(dropped, priors, errors.own), shared)

    def krige(
        self,
        into: Prediction,
        targets: TargetData,
        rows: Integers,
        neighborhood: Neighborhood,
        *,
        noise: bool = True,
        dropped: Mask | None = None,
    ) -> Array:
        """Predict these rows of the targets, and write them `into` the prediction.

        The rows that are returned hold each field's extremes, for the check of overshooting.
        """
        if targets.known:
            self.back_transform.check_left_out("known")
        self.sites.check_size(self.models, targets.points[rows], neighborhood)
        n_sets = self.ties.shifts.shape[1] if self.ties else 1
        n_sets += self.drift.errors.shape[2] if self.drift else 0
        extremes = []
        with self.survey.runtime.stage("kriging") as show:
            for part, options in self.sites.parts(
                rows, KrigingOptions(neighborhood, noise, show), n_sets
            ):
                some = targets.take(part)
                if dropped is not None and dropped.any():
                    means, errors = self._krige_kept(some, options, dropped)
                else:
                    means, errors = self._krige_fields(some, options)
                self.back_transform.fill(into, part, means, errors, self.drift_at(some), some.known)
                extremes += [means.min(axis=0), means.max(axis=0)]
        return np.array(extremes)

    def predict(
        self, targets: TargetData, neighborhood: Neighborhood, *, covariance: bool = False
    ) -> Prediction:
        """Krige at all the targets."""
        m = len(targets.points)
        prediction = self.back_transform.empty_prediction(m, covariance=covariance)
        self.krige(prediction, targets, np.arange(m), neighborhood)
        return prediction

    def weigh_by_distance(
        self, targets: TargetData, n_neighbors: int, power: float, kept: Mask | bool = True
    ) -> Array:
        """Return the variables from inverse-distance weighting of the fields that are `kept`."""
        fields = self.sites.weigh_by_distance(targets.points, n_neighbors, power)
        drift = self.drift_at(targets)
        return self.back_transform.values(fields * kept, 0 if drift is None else drift)

    def _updates(self, targets: TargetData, neighborhood: Neighborhood) -> list[Update]:
        """Return the steps by which the known variables change the prediction of the scores."""
        assert targets.known
        p = len(self.fit.mean)
        check_dense("simulating with known", len(targets.points), p**2, "fewer locations")
        on_scores = replace(self, back_transform=replace(self.back_transform, transform=IDENTITY))
        scores = on_scores.predict(replace(targets, known=None), neighborhood, covariance=True)
        assert scores.covariance is not None
        return targets.known.condition(scores.mean, scores.covariance)

    def _draw_fields(
        self,
        simulation: ConditionalSimulation,
        targets: TargetData,
        streams: Sequence[np.random.Generator],
    ) -> Array:
        """Return (m, q, realisations) fields. Each has its own censored scores and drift."""
        changes: Array | float = 0
        if self.ties:
            changes = self._draws[..., [s.integers(self._draws.shape[2]) for s in streams]]
        if (drift := self._drift_errors(targets)) is None:
            return simulation.draw(streams, changes)
        k, q, count = drift.root.shape
        normal = [stream.standard_normal((1 if count > k else q, count)) for stream in streams]
        errors = np.dstack([np.sum(drift.root * u, axis=2) for u in normal])
        changes = changes - self.sites.merged(self.own_sites.drift(errors))
        return simulation.draw(streams, changes) + targets.drift(errors)

    def _seed(self, at: Array, random_state: RandomState) -> list[int]:
        """Mix the place of the targets into the seed, so that tiles do not repeat each other."""
        offset = (at.mean(axis=0) - self.sites.points.mean(axis=0)) / (self.sites.spacing or 1)
        place = [round(x * 1000 * math.pi) % 2**32 for x in offset.tolist()]
        return [*np.random.default_rng(random_state).integers(2**63, size=2).tolist(), *place]

    def simulate(
        self,
        targets: TargetData,
        count: int,
        neighborhood: Neighborhood,
        *,
        noise: bool,
        random_state: RandomState,
        held: int = 0,
    ) -> Iterator[Array]:
        """Yield (m, p) realisations. Each has its own stream, so none depends on `count`.

        `held` says how many of them the caller will keep in memory.
        """
        at, known, back = targets.points, targets.known, self.back_transform
        self.sites.check_size(self.models, at, neighborhood)
        back.check_left_out("simulation")
        seed, drift = self._seed(at, random_state), self.drift_at(targets)
        updates = self._updates(targets, neighborhood) if known else []
        simulation = ConditionalSimulation(
            self.sites, self.models, at, KrigingOptions(neighborhood, noise)
        )
        step = simulation.batch_size(held)
        with self.survey.runtime.stage("simulating") as show:
            for begin in range(0, count, step):
                numbers = range(begin, min(count, begin + step))
                streams = [np.random.default_rng([*seed, number]) for number in numbers]
                drawn = np.moveaxis(self._draw_fields(simulation, targets, streams), 2, 0)
                for fields, stream in zip(drawn, streams, strict=True):
                    rest = back.draw_left_out(len(at), stream) + (0 if drift is None else drift)
                    if known:
                        scores = known.honour(back.mixed(fields) + rest, updates)
                        yield known.restore(back.transform.inverse(scores))
                    else:
                        yield back.values(fields, rest)
                show(numbers.stop / count)
