"""A field model at work: its fields at the samples, their kriging, and the way back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spbss_ext._base.types import Array, Integers, Mask, RandomState
from spbss_ext._survey import Survey

from ..fields.conditional import Conditioner
from ..fields.kriging import Interpolator, Mixture
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from .mixing import Collector, Mixer

SIMULATED_ENTRIES = 2**23  # of the realisations that share one solution


@dataclass(frozen=True)
class Gaps:
    cells: Mask  # (n, p), those that were not measured
    levels: Array  # the variables' likeliest means, less the separation's `mean`


@dataclass(frozen=True)
class Kriger:
    """The survey holds the sources, and then any size."""

    survey: Survey
    models: Sequence[Matern]
    mixer: Mixer
    gaps: Gaps | None = None

    def take(self, rows: Integers) -> "Kriger":
        gaps = self.gaps and replace(self.gaps, cells=self.gaps.cells[rows])
        return replace(self, survey=self.survey.take(rows), gaps=gaps)

    @cached_property
    def fields(self) -> Interpolator:
        return Interpolator(self.survey)

    @cached_property
    def samples(self) -> Interpolator:
        """With gaps, kriging starts from the measured cells, and not from the sources."""
        if self.gaps is None:
            return self.fields
        fit = self.mixer.fit
        cells = np.where(self.gaps.cells, np.nan, self.mixer.centred(self.survey.values))
        return Interpolator(self.survey.with_values(cells), Mixture(fit.unmixing, self.gaps.levels))

    def krige(
        self,
        into: Collector,
        at: Array,
        rows: Integers,
        wanted: Neighborhood,
        *,
        noise: bool = True,
        dropped: Mask | None = None,
    ) -> Array:
        """Predict these rows of `at`, and return the least and the greatest value of each field.

        The fields that are `dropped` stay at 0, and add their whole variance to the error.
        """
        q = len(self.models)
        dropped = np.zeros(q, bool) if dropped is None else dropped
        whole = [model.variance if noise else model.partial_sill for model in self.models]
        needed = np.arange(q) if self.gaps is not None else np.flatnonzero(~dropped)
        samples, models = self.samples, [self.models[j] for j in needed.tolist()]
        if len(needed) < q:
            samples = Interpolator(self.survey.with_values(np.take(self.survey.values, needed, 1)))
        extremes = []
        with self.survey.runtime.stage("kriging") as show:
            for part, progress in samples.parts(rows, show):
                means, errors = samples.krige(
                    models, at[part], wanted, noise=noise, progress=progress
                )
                if errors.ndim == 3:
                    means[:, dropped] = 0
                    errors = errors * np.outer(~dropped, ~dropped) + np.diag(dropped * whole)
                elif len(needed) < q:
                    kriged = means, errors
                    means = np.zeros((len(part), q))
                    errors = np.tile(whole, (len(part), 1))
                    means[:, needed], errors[:, needed] = kriged
                into.add(part, means, errors)
                extremes += [means.min(axis=0), means.max(axis=0)]
        return np.array(extremes)

    def simulate(
        self, at: Array, count: int, wanted: Neighborhood, *, noise: bool, random_state: RandomState
    ) -> Iterator[Array]:
        """Yield (m, p) realisations. Each has its own stream, so none depends on `count`."""
        seed = np.random.default_rng(random_state).integers(2**63, size=2).tolist()
        conditioner = Conditioner(self.samples, self.models, at, wanted, noise=noise)
        step = max(1, SIMULATED_ENTRIES // conditioner.entries)
        with self.survey.runtime.stage("simulating") as show:
            for begin in range(0, count, step):
                numbers = range(begin, min(count, begin + step))
                streams = [np.random.default_rng([*seed, number]) for number in numbers]
                drawn = np.moveaxis(conditioner.draw(streams), 2, 0)
                for fields, stream in zip(drawn, streams, strict=True):
                    yield self.mixer.values(fields, self.mixer.draw_left_out(len(at), stream))
                show(numbers.stop / count)
