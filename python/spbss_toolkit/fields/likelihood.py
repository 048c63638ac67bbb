"""The likelihood of Matérn models, in the parameters that a search moves."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Integers
from spbss_ext._sites import Sites

from .anisotropy import from_parameters, parameter_count, to_parameters
from .matern import Matern, stretch_of
from .scoring import Trial, around, maximise, slopes
from .vecchia import Conditioning

MOST_COLUMNS, MOST_CELLS = 32, 100_000  # that are fitted together
ISOTROPIC = 3  # parameters; those of anisotropy follow
MOST_STRETCH = 3.5  # of each of those: a ratio of about 100


def model_at(theta: Array) -> Matern:
    """Read the logs of the shape, range * sqrt(shape) and the nugget's ratio, then anisotropy."""
    shape, scale, nugget = np.exp(theta[:ISOTROPIC])
    factor, ratios, angles = from_parameters(tuple(theta[ISOTROPIC:].tolist()))
    reach = factor * scale / math.sqrt(shape)
    return Matern(shape, reach, 1.0, nugget, ratios=ratios, angles=angles)


def parameters_of(model: Matern, d: int) -> Array:
    """The inverse of `model_at`. The ratio of a pure nugget is infinite."""
    stretch = to_parameters(stretch_of(model, d)) if model.ratios else np.zeros(parameter_count(d))
    mean_range = model.range * math.prod(model.ratios or ()) ** (1 / d)
    with np.errstate(divide="ignore"):
        ratio = np.divide(model.nugget, model.partial_sill)
        return np.r_[np.log([model.shape, mean_range * math.sqrt(model.shape), ratio]), stretch]


def parameter_bounds(sites: Sites) -> Array:
    """Return the least and the greatest value of each parameter that the sites allow."""
    spacing = sites.spacing() or 1.0
    extent = max(sites.extent, 2 * spacing)
    count = parameter_count(sites.space.dimensions) * (sites.metric == "euclidean")
    plain = np.log([[0.1, spacing / 20, 1e-9], [12, 10 * extent, 1e3]])
    return np.hstack([plain, np.outer([-MOST_STRETCH, MOST_STRETCH], np.ones(count))])


@dataclass(frozen=True)
class Fitted:
    theta: Array
    cost: float
    sill: float
    tails: float  # how much more than under a Gaussian law the likelihood's slopes vary

    @classmethod
    def of(cls, theta: Array, trial: Trial) -> "Fitted":
        kurtosis = np.mean((trial.residuals**2 / trial.cost) ** 2) if trial.cost else 3
        return cls(theta, trial.cost, trial.cost / trial.scale**2, max(1, (kurtosis - 1) / 2))


Thetas = dict[int, Array]  # by column
Fits = dict[int, Fitted]


class Likelihood:
    """That of each column alone. The columns go in step, so one call to the core serves all."""

    def __init__(self, sites: Conditioning, tol: float) -> None:
        self.sites, self.tol = sites, tol
        self.n = len(sites.targets)
        layout = sites.ordering.sites
        self.spacing = layout.spacing() or 1.0
        self.extent = max(layout.extent, 2 * self.spacing)
        self.bounds = parameter_bounds(layout)

    def parts(self, columns: list[int]) -> Iterator[list[int]]:
        count = min(MOST_COLUMNS, MOST_CELLS // self.n + 1)
        if columns:
            yield from (
                part.tolist() for part in np.array_split(columns, -(-len(columns) // count))
            )

    def _residuals(self, thetas: Array, values: Array, columns: Integers) -> tuple[Array, Array]:
        """Return the (model, column, target) errors about the best means, and log deviations."""
        errors, deviations = self.sites.innovations(list(map(model_at, thetas)), values, columns)
        errors, ones = errors[:, :-1], errors[:, -1:]
        means = np.sum(errors * ones, axis=2) / np.sum(ones**2, axis=2)
        return errors - ones * means[..., None], np.log(deviations)

    def trials(self, asked: Thetas, values: Array) -> dict[int, list[Trial]]:
        """Try equally many rows of parameters on each of some columns."""
        thetas = np.vstack(list(asked.values()))
        each = len(thetas) // len(asked)
        errors, logs = self._residuals(thetas, values, np.repeat(list(asked), each)[:, None])
        parts = zip(errors[:, 0], logs, logs.mean(axis=1), strict=True)
        found = [Trial(e * math.exp(mean), log - mean, math.exp(mean)) for e, log, mean in parts]
        return {j: found[each * i : each * (i + 1)] for i, j in enumerate(asked)}

    def starts(self, values: Array, columns: list[int]) -> Thetas:
        scales = np.geomspace(self.spacing, min(self.extent / 2, 100 * self.spacing), 4)
        grid = np.log(list(itertools.product((0.5, 2.5), scales, (1e-3, 0.1, 1.5))))
        grid = np.pad(grid, ((0, 0), (0, self.bounds.shape[1] - ISOTROPIC)))
        errors, logs = self._residuals(grid, values, np.tile(columns, (len(grid), 1)))
        costs = np.sum(errors**2, axis=2) * np.exp(2 * logs.mean(axis=1, keepdims=True))
        return dict(zip(columns, grid[np.argmin(costs, axis=0)], strict=True))

    def maximised(self, starts: Thetas, values: Array, count: int = ISOTROPIC) -> Fits:
        """Maximise the likelihoods in the first `count` parameters."""
        found: Fits = {}
        for part in self.parts(list(starts)):
            courses = {j: maximise(starts[j], self.bounds[:, :count], self.tol) for j in part}
            asked = {j: next(course) for j, course in courses.items()}
            while asked:
                for j, trials in self.trials(asked, values).items():
                    try:
                        asked[j] = courses[j].send(trials)
                    except StopIteration as end:
                        found[j] = Fitted.of(*end.value)
                        del asked[j]
        return found

    def profiles(self, fits: Fits, values: Array, count: int) -> dict[int, tuple[Array, Array]]:
        """Return the `slopes` in the parameters of anisotropy, as the others follow them."""
        found = {}
        for part in self.parts(list(fits)):
            asked = {j: around(fits[j].theta, count) for j in part}
            for j, trials in self.trials(asked, values).items():
                gradient, information = slopes(trials)
                own, shared = (
                    information[:ISOTROPIC, :ISOTROPIC],
                    information[:ISOTROPIC, ISOTROPIC:],
                )
                rest = information[ISOTROPIC:, ISOTROPIC:]
                rest = rest - shared.T @ np.linalg.solve(own + np.eye(ISOTROPIC), shared)
                found[j] = gradient[ISOTROPIC:], rest
        return found
