"""Kriging and conditional simulation of the independent fields behind a field model.

The samples themselves may be uncertain: a censored score has several draws, and what the drift
leaves depends on coefficients that have errors. Kriging is linear, so each such alternative is one
more set of values, which shares the weights. The differences between the sets add to the errors.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._survey import Survey
from spbss_ext._transforms import IDENTITY

from ..fields.kriging import Coregionalization, KrigingSamples, Progress
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from ..fields.simulation import ConditionalSimulation
from ..types import RandomState
from .back_transform import BackTransform, check_dense
from .covariates import Drift
from .known import Update
from .partial import Gaps
from .prediction import Prediction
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

    def take(self, rows: Integers) -> "LatentFields":
        """Return the same fields with only these rows as samples."""
        return replace(
            self,
            survey=self.survey.take(rows),
            gaps=self.gaps and replace(self.gaps, cells=self.gaps.cells[rows]),
            drift=self.drift and replace(self.drift, design=self.drift.design[rows]),
            ties=self.ties and self.ties.take(rows),
        )

    @property
    def own_sites(self) -> TargetData:
        """The samples as targets, for holding them out."""
        return TargetData(self.survey.layout.points, self.drift.design if self.drift else None)

    def drift_at(self, targets: TargetData) -> Array | None:
        return targets.drift(self.drift.coefficients) if self.drift else None

    def beside_fields(self, purpose: str) -> Array:
        """Return what the samples hold beside their mixed fields, with NaN at gaps."""
        left_out = self.back_transform.left_out
        rest = np.zeros((self.survey.n, len(self.back_transform.fit.mean)))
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
    def field_samples(self) -> KrigingSamples:
        """The fields themselves, which in a row with gaps are partly predicted."""
        return KrigingSamples(self.survey)

    @cached_property
    def samples(self) -> KrigingSamples:
        """What kriging starts from: the fields or, with gaps, the cells that were measured."""
        if self.gaps is None:
            return self.field_samples
        fit = self.back_transform.fit
        cells = np.where(self.gaps.cells, np.nan, self.back_transform.centred(self.survey.values))
        return KrigingSamples(
            self.survey.with_values(cells), Coregionalization(fit.unmixing, self.gaps.levels)
        )

    @cached_property
    def _draws(self) -> Array:
        """How each draw of the censored scores changes the `samples`. Without ties there is one."""
        if self.ties is None:
            return np.zeros((*self.samples.values.shape, 1))
        unmixing = self.back_transform.fit.unmixing
        changes = self.ties.changes(np.eye(len(unmixing)) if self.gaps else unmixing)
        return self.samples.distinct.merged(changes)

    @cached_property
    def _drift_errors(self) -> Array:
        """The drift's errors for all the fields, of which a composition's size has none."""
        assert self.drift
        extra = len(self.models) - self.drift.errors.shape[1]
        return np.pad(self.drift.errors, ((0, 0), (0, extra), (0, 0)))

    def _residual_changes(self, errors: Array) -> Array:
        """Return how the `samples` change if the fields' coefficients grow by (k, q, sets)."""
        if self.gaps:
            errors = np.einsum("js,kst->kjt", self.back_transform.fit.mixing, errors)
        changes = -self.own_sites.drift(errors)
        if self.gaps:
            changes[self.gaps.cells] = np.nan
        return self.samples.distinct.merged(changes)

    @cached_property
    def _sets(self) -> Array:
        """The samples under each draw, then the first of those under each error of the drift."""
        sets = self.samples.values[..., None] + self._draws
        if self.drift is None:
            return sets
        return np.dstack([sets, sets[..., :1] + self._residual_changes(self._drift_errors)])

    def _krige_sets(
        self, targets: TargetData, neighborhood: Neighborhood, noise: bool, progress: Progress
    ) -> tuple[Array, Array]:
        """Return the fields, and their errors with those of the censored scores and the drift."""
        sets, errors = self.samples.krige_sets(
            self._sets, self.models, targets.points, neighborhood, noise, progress
        )
        count = self._draws.shape[2]
        means, factors = sets[..., :count].mean(axis=2), []
        if self.drift:
            own = targets.drift(self._drift_errors)
            deviations = own + sets[..., count:] - sets[..., :1]
            if self.gaps:
                factors.append(deviations)
            else:
                errors += np.sum(deviations**2, axis=2)
        if self.ties:
            # By Rubin's rule, the mean of few draws has an error of its own.
            scale = math.sqrt((1 + 1 / count) / (count - 1))
            factors.append(scale * (sets[..., :count] - means[..., None]))
            if noise:  # a censored sample is its limit, whatever its score
                factors[-1][self.samples.coincident(targets.points) >= 0] = 0
        if factors and errors.ndim == 2:
            errors = errors[:, :, None] * np.eye(len(self.models))
        for factor in factors:
            errors += factor @ factor.swapaxes(1, 2)
        return means, errors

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

        The fields that are `dropped` stay at 0, and add their whole variance to the error. The rows
        that are returned hold each field's extremes, for the check of overshooting.
        """
        q, uncertain = len(self.models), bool(self.drift or self.ties)
        dropped = np.zeros(q, bool) if dropped is None else dropped
        prior_variances = [model.variance if noise else model.partial_sill for model in self.models]
        needed = np.arange(q) if self.gaps or uncertain else np.flatnonzero(~dropped)
        samples, models = self.samples, [self.models[j] for j in needed.tolist()]
        if len(needed) < q:
            samples = KrigingSamples(
                self.survey.with_values(np.take(self.survey.values, needed, 1))
            )
        if targets.known:
            self.back_transform.check_left_out("known")
        samples.check_gaps(models, targets.points[rows], neighborhood)
        extremes, n_sets = [], self._sets.shape[2] if uncertain else 1
        with self.survey.runtime.stage("kriging") as show:
            for part, progress in samples.parts(rows, show, n_sets):
                some = targets.take(part)
                if uncertain:
                    means, errors = self._krige_sets(some, neighborhood, noise, progress)
                else:
                    means, errors = samples.krige(
                        models, some.points, neighborhood, noise=noise, progress=progress
                    )
                if dropped.any():
                    means, errors = _with_priors(means, errors, needed, dropped, prior_variances)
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
        fields = self.field_samples.weigh_by_distance(targets.points, n_neighbors, power)
        drift = self.drift_at(targets)
        return self.back_transform.values(fields * kept, 0 if drift is None else drift)

    def _updates(self, targets: TargetData, neighborhood: Neighborhood) -> list[Update]:
        """Return the steps by which the known variables change the prediction of the scores."""
        assert targets.known
        p = len(self.back_transform.fit.mean)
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
        if self.drift is None:
            return simulation.draw(streams, changes)
        _, q, count = self._drift_errors.shape
        normal = [stream.standard_normal((1 if self.gaps else q, count)) for stream in streams]
        errors = np.dstack([np.sum(self._drift_errors * u, axis=2) for u in normal])
        fields = simulation.draw(streams, changes + self._residual_changes(errors))
        return fields + targets.drift(errors)

    def _seed(self, at: Array, random_state: RandomState) -> list[int]:
        """Mix the place of the targets into the seed, so that tiles do not repeat each other."""
        offset = (at.mean(axis=0) - self.samples.points.mean(axis=0)) / (self.samples.spacing or 1)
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
        self.samples.check_gaps(self.models, at, neighborhood)
        back.check_left_out("simulation")
        seed, drift = self._seed(at, random_state), self.drift_at(targets)
        updates = self._updates(targets, neighborhood) if known else []
        simulation = ConditionalSimulation(self.samples, self.models, at, neighborhood, noise=noise)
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


def _with_priors(
    means: Array, errors: Array, kriged: Integers, dropped: Mask, variances: Sequence[float]
) -> tuple[Array, Array]:
    """Return all the fields, given the `kriged` ones. The `dropped` have only their `variances`."""
    if errors.ndim == 3:
        return means * ~dropped, errors * np.outer(~dropped, ~dropped) + np.diag(
            dropped * variances
        )
    all_means, all_errors = np.zeros((2, len(means), len(dropped)))
    all_means[:, kriged], all_errors[:, kriged] = means, errors
    return all_means * ~dropped, np.where(dropped, variances, all_errors)
