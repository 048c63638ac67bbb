"""Simulation of independent Gaussian fields, unconditional or conditional on samples."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Metric
from spbss_ext._input.arrays import as_matrix
from spbss_ext._input.coords import Space
from spbss_ext._points.sites import Sites

from ..threads import in_threads
from ..types import RandomState
from .covariances import cholesky, for_core
from .kriging import KrigingOptions, KrigingSites
from .matern import Matern, as_models, by_anisotropy, by_headings, check_dimensions, stretched
from .repeats import originals
from .vecchia import ConditioningSets, Ordering

MAX_CHOLESKY_SITES = 5000
SIMULATION_NEIGHBORS = 30
PARALLEL_NODES = 20_000  # from which a stream is worth a thread
TRANSPOSED_ENTRIES = 2**15  # which stay in the cache
SPARE_ENTRIES = 2**26
AMPLE_BATCH = 64  # realisations, beside which their weights cost little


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
    fields = by_headings(fields, sites.space.names)
    points, threads = sites.points, sites.runtime.threads
    rng = np.random.default_rng(random_state)
    Z = rng.standard_normal((len(points), len(fields)))
    sequence = SequentialSimulation(points, sites.runtime)
    for model in dict.fromkeys(fields):
        same = np.flatnonzero([other == model for other in fields])
        if model.partial_sill == 0:
            Z[:, same] *= np.sqrt(model.nugget)
        elif len(points) <= MAX_CHOLESKY_SITES:
            Z[:, same] = cholesky(model, points, threads) @ Z[:, same]
        else:
            Z[:, same] = sequence.smooth_part(model, Z[:, same].T).T
            if model.nugget:
                Z[:, same] += rng.normal(0, np.sqrt(model.nugget), (len(points), len(same)))
    return Z if mixing is None else Z @ mixing.T


class SequentialSimulation:
    """Sequential Gaussian simulation from coarse to fine. It keeps its last neighbour search.

    Each site gets the simple kriging of its earlier neighbours, plus the kriging standard deviation
    times a normal number. That is an exact draw from the approximation of `vecchia`.
    """

    def __init__(self, points: Array, runtime: Runtime) -> None:
        self.points, self.runtime = points, runtime
        self._searches: dict[object, ConditioningSets] = {}

    def _conditioning(self, model: Matern) -> ConditioningSets:
        """Return the conditioning sets, searched in the model's stretched coordinates."""
        if (key := (model.ratios, model.angles)) not in self._searches:
            space = Space("euclidean", self.points.shape[1])
            sites = Sites(stretched(model, self.points), space, self.runtime)
            count = SIMULATION_NEIGHBORS * (2 if len(self.points) <= MAX_CHOLESKY_SITES else 1)
            self._searches = {key: Ordering(sites).conditioning(count)}
        return self._searches[key]

    def smooth_part(self, model: Matern, noise: Array) -> Array:
        """Turn each row of standard normal numbers into a field.

        Neighbours screen a field well only without the nugget, so the caller adds that apart.
        """
        near = self._conditioning(model)
        assert near.neighbors is not None
        ordered = core.color_noise(
            near.ordering.points,
            targets=near.targets,
            neighbors=near.neighbors,
            model=for_core(replace(model, nugget=0)),
            noise=noise,
            threads=self.runtime.threads,
        )
        return np.take(ordered, near.ordering.positions, axis=1)


class ConditionalSimulation:
    """Draws fields that honour the samples, by conditioning by kriging.

    An unconditional field u is drawn at the samples and the locations `at` together. With the
    sampled values z, a realisation is

        u(at) + kriging of (z - u(samples))

    This is the kriging of z plus a simulated kriging error (Journel and Huijbregts, 1978, Mining
    Geostatistics). Its mean and variance are therefore those of kriging, with whatever neighbours
    and gaps that has.
    """

    def __init__(
        self, samples: KrigingSites, models: Sequence[Matern], at: Array, options: KrigingOptions
    ) -> None:
        self.samples, self.models, self.at, self.options = samples, models, at, options
        coincident, first = samples.coincident(at), originals(at)
        fresh = (coincident < 0) & (first == np.arange(len(at)))
        # The nodes are the sampled sites, and then the distinct new locations.
        self.nodes = np.where(
            coincident < 0, len(samples.points) + np.cumsum(fresh)[first] - 1, coincident
        )
        self.sequence = SequentialSimulation(
            np.vstack([samples.points, at[fresh]]), samples.survey.runtime
        )

    def batch_size(self, held: int) -> int:
        """Return how many realisations to draw at once, if the caller keeps `held` of them anyway.

        The weights of a source cost as much as dozens of realisations, which share them. So a batch
        is as large as memory allows: about that which the caller holds, and a fixed allowance.
        """
        n, m, q = len(self.samples.points), len(self.at), len(self.models)
        affordable = (SPARE_ENTRIES + 2 * held * m * q) // ((n + m) * q)
        return max(1, min(affordable, max(AMPLE_BATCH, SPARE_ENTRIES // 8 // ((n + m) * q))))

    def _unconditional(
        self,
        j: int,
        nuggets: Array,
        streams: Sequence[np.random.Generator],
        sampled: Array,
        fields: Array,
    ) -> None:
        """Draw one source from each stream, at the samples and at the locations: a row of each."""
        model, size = self.models[j], len(self.sequence.points)
        runtime = Runtime(1) if size < PARALLEL_NODES else self.samples.survey.runtime
        n, numbers = len(nuggets), range(len(streams))
        smooth: Array = np.zeros((len(streams), size))
        if model.partial_sill:
            list(
                in_threads(
                    lambda r: streams[r].standard_normal(out=smooth[r]), numbers, runtime.threads
                )
            )
            smooth = self.sequence.smooth_part(model, smooth)
        deviations = np.sqrt(np.r_[nuggets, np.full(size - n, model.nugget)])

        def add_nugget(r: int) -> None:
            noisy = smooth[r] + deviations * streams[r].standard_normal(size)
            sampled[r] = noisy[:n]
            fields[r] = np.take(noisy if self.options.noise else smooth[r], self.nodes)

        list(in_threads(add_nugget, numbers, runtime.threads))

    def draw(self, streams: Sequence[np.random.Generator], changes: Array | float = 0) -> Array:
        """Return (m, q, realisations) fields, one from each stream, which share their weights.

        `changes` are added to the samples, and may differ between the realisations.
        """
        samples, (n, q) = self.samples, self.samples.values.shape
        fields = np.empty((len(streams), q, len(self.at)))
        residuals = np.empty((n, q, len(streams)))
        nuggets, sampled = samples.nuggets(self.models), np.empty((len(streams), n))
        for j in (j for group in by_anisotropy(self.models) for j in group):
            self._unconditional(j, nuggets[:, j], streams, sampled, fields[:, j])
            residuals[:, j] = sampled.T
        np.subtract(samples.values[..., None] + changes, residuals, out=residuals)
        kriged, _ = samples.krige(residuals, self.models, self.at, self.options)
        for first in range(0, len(self.at), step := TRANSPOSED_ENTRIES // (q * len(streams)) + 8):
            fields[..., first : first + step] += kriged[first : first + step].T
        return fields.T
