"""Simulation of independent Gaussian fields."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Metric, RandomState
from spbss_ext._input.arrays import as_matrix
from spbss_ext._input.coords import Space
from spbss_ext._sites import Sites

from .covariances import cholesky, for_core
from .matern import Matern, as_models, check_dimensions, stretched
from .vecchia import Conditioning, Ordering

EXACT_LIMIT = 5000
NEIGHBORS = 30


@public()
def simulate(
    coords: Data,
    models: Matern | Iterable[Matern],
    *,
    mixing: Data = None,
    random_state: RandomState = None,
    metric: Metric = "euclidean",
    n_threads: int | None = None,
) -> Array:
    """Draw independent Gaussian fields, and mix them if asked.

    Up to 5,000 sites the draw is exact, but for 1e-11 of the sill that very smooth fields need on
    the diagonal. Beyond that it is sequential Gaussian simulation from coarse to fine with 30
    neighbours, whose cost is linear and whose covariance is approximate. For maps that honour
    samples, see `FieldModel.simulate`.

    Args:
        coords, metric, n_threads: as for `jd_sbss`.
        models: a `Matern` for each field. Equal models share the work, so ``[model] * 1000`` is a
            quick way to 1,000 replicates.
        mixing: a matrix with a column for each field.
        random_state: a seed or a NumPy generator.

    Returns:
        The (n, p) fields Z, or ``Z @ mixing.T``.

    Example:
        >>> sb.simulate([[0, 0], [1, 0], [0, 2]], [sb.Matern(1.5, 2)] * 4, random_state=0).shape
        (3, 4)
    """
    sites, fields = Sites.of(coords, metric, Runtime.of(n_threads)), as_models(models)
    if mixing is not None and (mixing := as_matrix("mixing", mixing)).shape[1] != len(fields):
        raise ValueError(f"mixing has shape {mixing.shape}, but needs {len(fields)} columns")
    check_dimensions(fields, sites.space.dimensions, metric)
    points, threads = sites.points, sites.runtime.threads
    rng = np.random.default_rng(random_state)
    Z = rng.standard_normal((len(points), len(fields)))
    sequence = Sequential(points, sites.runtime)
    for model in dict.fromkeys(fields):
        same = np.flatnonzero([other == model for other in fields])
        if model.partial_sill == 0:
            Z[:, same] *= np.sqrt(model.nugget)
        elif len(points) <= EXACT_LIMIT:
            Z[:, same] = cholesky(model, points, threads) @ Z[:, same]
        else:
            Z[:, same] = sequence.smooth_part(model, Z[:, same])
            if model.nugget:
                Z[:, same] += rng.normal(0, np.sqrt(model.nugget), (len(points), len(same)))
    return Z if mixing is None else Z @ mixing.T


class Sequential:
    """Sequential Gaussian simulation from coarse to fine. It keeps its last neighbour search."""

    def __init__(self, points: Array, runtime: Runtime) -> None:
        self.points, self.runtime = points, runtime
        self._searches: dict[object, Conditioning] = {}

    def _conditioning(self, model: Matern) -> Conditioning:
        if (key := (model.ratios, model.angles)) not in self._searches:
            space = Space("euclidean", self.points.shape[1])
            sites = Sites(stretched(model, self.points), space, self.runtime)
            count = NEIGHBORS * (2 if len(self.points) <= EXACT_LIMIT else 1)
            self._searches = {key: Ordering(sites).conditioning(count)}
        return self._searches[key]

    def smooth_part(self, model: Matern, noise: Array) -> Array:
        """Turn standard normal columns into fields.

        Neighbours screen a field well only without the nugget, so the caller adds that apart.
        """
        near, fields = self._conditioning(model), np.empty_like(noise)
        assert near.neighbors is not None
        fields[near.ordering.rows] = core.color_noise(
            near.ordering.points,
            targets=near.targets,
            neighbors=near.neighbors,
            model=for_core(replace(model, nugget=0)),
            noise=noise,
            threads=self.runtime.threads,
        )
        return fields
