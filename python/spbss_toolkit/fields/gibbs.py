"""Gibbs sampling of the cells that are only known to lie between two bounds."""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Mask

from .matern import Matern
from .vecchia import ConditioningSets

NOISE_ENTRIES = 2**23


class GibbsSampler:
    """Samples variables X of mean 0, for which ``X @ unmixing.T`` are independent fields.

    Rows follow the ordering of the `sites`, which must all be targets. A sweep visits each bounded
    cell once, and its cost is linear in the sites.
    """

    def __init__(self, sites: ConditioningSets, unmixing: Array, models: Sequence[Matern]) -> None:
        assert sites.neighbors is not None
        self.neighbors, self.unmixing = sites.neighbors, unmixing
        n, count = sites.neighbors.shape
        self.factors = np.empty((len(models), n, count + 1))
        for group, arguments in sites.calls(models):
            simple = [False] * len(group)
            self.factors[group] = core.innovation_weights(**arguments, sum_to_one=simple)

    def run(
        self, values: Array, cells: Mask, bounds: Array, sweeps: int, rng: np.random.Generator
    ) -> Array:
        """Return the values after some sweeps. `bounds` has a row for each of ``values[cells]``."""
        positions, step = np.flatnonzero(cells), max(1, NOISE_ENTRIES // bounds.size)
        for done in range(0, sweeps, step):
            values = core.gibbs_sweeps(
                values,
                neighbors=self.neighbors,
                factors=self.factors,
                unmixing=self.unmixing,
                cells=positions,
                bounds=bounds,
                noise=rng.standard_normal((min(step, sweeps - done) * len(bounds), 2)),
            )
        return values
