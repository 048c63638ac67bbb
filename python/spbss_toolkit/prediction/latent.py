"""Kriging and conditional simulation of the independent fields behind a field model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._survey import Survey

from ..fields.kriging import Coregionalization, KrigingSamples
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from ..fields.simulation import ConditionalSimulation
from ..types import RandomState
from .back_transform import BackTransform
from .partial import Gaps
from .prediction import Prediction

SIMULATED_ENTRIES = 2**23  # of the realisations that share one solution


@dataclass(frozen=True)
class LatentFields:
    """The independent fields at the samples, their models, and the way back to the variables.

    The survey's columns are the sources, and then any `Size` of a composition.
    """

    survey: Survey
    models: Sequence[Matern]
    back_transform: BackTransform
    gaps: Gaps | None = None

    def take(self, rows: Integers) -> "LatentFields":
        """Return the same fields with only these rows as samples."""
        gaps = self.gaps and replace(self.gaps, cells=self.gaps.cells[rows])
        return replace(self, survey=self.survey.take(rows), gaps=gaps)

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

    def krige(
        self,
        into: Prediction,
        at: Array,
        rows: Integers,
        neighborhood: Neighborhood,
        *,
        noise: bool = True,
        dropped: Mask | None = None,
    ) -> Array:
        """Predict these rows of `at`, and write them `into` the prediction.

        The fields that are `dropped` stay at 0, and add their whole variance to the error. The rows
        that are returned hold each field's extremes, for the check of overshooting.
        """
        q = len(self.models)
        dropped = np.zeros(q, bool) if dropped is None else dropped
        prior_variances = [model.variance if noise else model.partial_sill for model in self.models]
        needed = np.arange(q) if self.gaps is not None else np.flatnonzero(~dropped)
        samples, models = self.samples, [self.models[j] for j in needed.tolist()]
        if len(needed) < q:
            samples = KrigingSamples(
                self.survey.with_values(np.take(self.survey.values, needed, 1))
            )
        extremes = []
        with self.survey.runtime.stage("kriging") as show:
            for part, progress in samples.parts(rows, show):
                means, errors = samples.krige(
                    models, at[part], neighborhood, noise=noise, progress=progress
                )
                if errors.ndim == 3:
                    means[:, dropped] = 0
                    errors = errors * np.outer(~dropped, ~dropped) + np.diag(
                        dropped * prior_variances
                    )
                elif len(needed) < q:
                    kriged = means, errors
                    means = np.zeros((len(part), q))
                    errors = np.tile(prior_variances, (len(part), 1))
                    means[:, needed], errors[:, needed] = kriged
                self.back_transform.fill(into, part, means, errors)
                extremes += [means.min(axis=0), means.max(axis=0)]
        return np.array(extremes)

    def simulate(
        self,
        at: Array,
        count: int,
        neighborhood: Neighborhood,
        *,
        noise: bool,
        random_state: RandomState,
    ) -> Iterator[Array]:
        """Yield (m, p) realisations. Each has its own stream, so none depends on `count`."""
        seed = np.random.default_rng(random_state).integers(2**63, size=2).tolist()
        simulation = ConditionalSimulation(self.samples, self.models, at, neighborhood, noise=noise)
        step = max(1, SIMULATED_ENTRIES // simulation.entries)
        with self.survey.runtime.stage("simulating") as show:
            for begin in range(0, count, step):
                numbers = range(begin, min(count, begin + step))
                streams = [np.random.default_rng([*seed, number]) for number in numbers]
                drawn = np.moveaxis(simulation.draw(streams), 2, 0)
                for fields, stream in zip(drawn, streams, strict=True):
                    yield self.back_transform.values(
                        fields, self.back_transform.draw_left_out(len(at), stream)
                    )
                show(numbers.stop / count)
