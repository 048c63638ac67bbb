"""Conditional simulation: free fields, plus the kriging of what they miss at the samples.

Their mean and variance are therefore those of kriging, with whatever neighbours and gaps it has.
"""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array

from .kriging import Interpolator
from .matern import Matern, by_anisotropy
from .neighbors import Neighborhood
from .repeats import originals
from .simulation import Sequential


class Conditioner:
    """Draws fields at fixed locations. Those at one place are one node."""

    def __init__(
        self,
        samples: Interpolator,
        models: Sequence[Matern],
        at: Array,
        wanted: Neighborhood,
        *,
        noise: bool,
    ) -> None:
        self.samples, self.models, self.at = samples, models, at
        self.wanted, self.noise = wanted, noise
        hits, first = samples.hits(at), originals(at)
        fresh = (hits < 0) & (first == np.arange(len(at)))
        self.nodes = np.where(hits < 0, len(samples.points) + np.cumsum(fresh)[first] - 1, hits)
        self.sequence = Sequential(np.vstack([samples.points, at[fresh]]), samples.survey.runtime)

    @property
    def entries(self) -> int:
        """How many numbers one realisation takes."""
        return (len(self.samples.points) + len(self.at)) * len(self.models)

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        """Return (m, q, realisations) fields, one from each stream, which share their weights."""
        samples, (n, q), size = self.samples, self.samples.values.shape, len(self.sequence.points)

        def normal() -> Array:
            return np.column_stack([stream.standard_normal(size) for stream in streams])

        fields = np.empty((len(self.at), q, len(streams)))
        free: Array = np.empty((n, q, len(streams)))
        nuggets = samples.nuggets(self.models)
        for j in (j for group in by_anisotropy(self.models) for j in group):
            model = self.models[j]
            smooth: Array = np.zeros((size, len(streams)))
            if model.partial_sill:
                smooth = self.sequence.smooth_part(model, normal())
            variances = np.r_[nuggets[:, j], np.full(size - n, model.nugget)]
            rough = smooth + np.sqrt(variances)[:, None] * normal()
            fields[:, j], free[:, j] = (rough if self.noise else smooth)[self.nodes], rough[:n]
        if samples.mixture:
            rows = free.swapaxes(1, 2).reshape(-1, q)
            rows = core.project(rows, np.zeros(q), np.linalg.inv(samples.mixture.unmixing).T, 1)
            free = rows.reshape(n, -1, q).swapaxes(1, 2)
        missed = np.ascontiguousarray(samples.values[..., None] - free)
        fields += samples.krige_sets(missed, self.models, self.at, self.wanted, self.noise)[0]
        return fields
