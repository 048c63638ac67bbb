"""The likelihood of Matérn models, in the parameters that a search moves.

A vector of parameters, `theta`, holds

    log(shape), log(range * sqrt(shape)), log(nugget / partial sill), then any of `anisotropy`.

The range here is the geometric mean over the axes. The factor sqrt(shape) keeps the distance at
which the correlation dies out about the same as the shape changes. The mean and the partial sill
are not in theta, since their best values have a closed form.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Integers
from spbss_ext._points.sites import Sites

from .anisotropy import from_parameters, parameter_count, to_parameters
from .matern import Matern, stretch_of, unchecked
from .scoring import Trials, derivatives, difference_points, maximise
from .vecchia import ConditioningSets

MAX_BATCH_COLUMNS, MAX_BATCH_CELLS = 32, 100_000  # that are fitted together
MAX_REMEMBERED_COLUMNS = 64  # whose fits keep their trials, which take much memory
START_TARGETS = 500  # are enough to choose among the models of a coarse grid
N_ISOTROPIC = 3  # parameters; those of anisotropy follow
MAX_STRETCH = 3.5  # of each of those: a ratio of about 100


def model_at(theta: Array) -> Matern:
    """Return the model with these parameters, and a partial sill of 1."""
    parameters = theta.tolist()
    shape, scale, nugget = map(math.exp, parameters[:N_ISOTROPIC])
    factor, ratios, angles = from_parameters(tuple(parameters[N_ISOTROPIC:]))
    return unchecked(
        shape=shape,
        range=factor * scale / math.sqrt(shape),
        partial_sill=1.0,
        nugget=nugget,
        ratios=ratios,
        angles=angles,
    )


def parameters_of(model: Matern, d: int) -> Array:
    """Invert `model_at`, for d coordinates. The ratio of a pure nugget is infinite."""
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
    isotropic = np.log([[0.1, spacing / 20, 1e-9], [12, 10 * extent, 1e3]])
    return np.hstack([isotropic, np.outer([-MAX_STRETCH, MAX_STRETCH], np.ones(count))])


@dataclass(frozen=True)
class ColumnFit:
    """The maximum of one column's likelihood, with the cost of `Trials` and the partial sill there.

    `inflation` is (kurtosis - 1) / 2 of the innovations, and at least 1. Heavy tails raise the
    variance of the score by about this factor, so tests divide a gain in likelihood by it.
    """

    theta: Array
    cost: float
    sill: float
    inflation: float
    trials: Trials | None = None  # at the `difference_points` of its isotropic parameters


Thetas = dict[int, Array]  # by column
Fits = dict[int, ColumnFit]


class Likelihood:
    """The likelihood of each column as a field of its own, with an unknown constant mean.

    The columns are searched in step, so that one call to the core serves many. The last
    `n_covariates` columns of the values are no fields. The means are linear in them, and the
    likelihood is then the restricted one.
    """

    def __init__(self, sites: ConditioningSets, tol: float, n_covariates: int = 0) -> None:
        self.sites, self.tol, self.n_covariates = sites, tol, n_covariates
        self.n = len(sites.targets)
        layout = sites.ordering.sites
        self.spacing = layout.spacing() or 1.0
        self.extent = max(layout.extent, 2 * self.spacing)
        self.bounds = parameter_bounds(layout)

    def parts(self, columns: list[int]) -> Iterator[list[int]]:
        """Cut the columns into batches that are small enough to be evaluated together."""
        count = min(MAX_BATCH_COLUMNS, MAX_BATCH_CELLS // self.n + 1)
        if columns:
            yield from (
                part.tolist() for part in np.array_split(columns, -(-len(columns) // count))
            )

    def _residuals(self, thetas: Array, values: Array, columns: Integers) -> tuple[Array, Array]:
        """Return the (model, column, target) innovations, and the log standard deviations.

        The innovations are about the generalised least-squares mean. That is the coefficient of
        their regression on the innovations of a column of ones.
        """
        count, covariates = columns.shape[1], np.arange(values.shape[1])[self._design(values)]
        columns = np.c_[columns, np.tile(covariates, (len(columns), 1))]
        errors, deviations = self.sites.innovations(list(map(model_at, thetas)), values, columns)
        return self._about_means(
            errors[:, :count], errors[:, count:], np.log(deviations, out=deviations)
        )

    def _design(self, values: Array) -> slice:
        return slice(values.shape[1] - self.n_covariates, None)

    def _about_means(self, errors: Array, regressors: Array, logs: Array) -> tuple[Array, Array]:
        """Take the regression on the innovations R of the covariates and the ones out of errors.

        The restricted likelihood has the further term log det(R R') / 2, and fewer degrees of
        freedom. A constant that is added to the log standard deviations accounts for both.
        """
        if not self.n_covariates:
            ones = regressors[:, 0]
            means = (
                np.einsum("mci,mi->mc", errors, ones) / np.einsum("mi,mi->m", ones, ones)[:, None]
            )
            fitted = regressors * means[..., None]
            return np.subtract(errors, fitted, out=fitted), logs
        # A sample of the targets may miss a rare factor level, so the products get a ridge.
        products = regressors @ regressors.swapaxes(1, 2) + 1e-9 * np.eye(self.n_covariates + 1)
        slopes = np.linalg.solve(products, regressors @ errors.swapaxes(1, 2))
        restricted = (logs.sum(axis=1) + np.linalg.slogdet(products)[1] / 2) / self.dof
        shifts = restricted - logs.mean(axis=1)
        return errors - slopes.swapaxes(1, 2) @ regressors, logs + shifts[:, None]

    @property
    def dof(self) -> int:
        """What the sum of the squared innovations is divided by, to estimate the sill."""
        return self.n - self.n_covariates - 1 if self.n_covariates else self.n

    def white_noise(self, values: Array) -> tuple[Array, Array]:
        """Return each field's cost as a pure nugget, and the estimate of that nugget."""
        rows = values[self.sites.targets].T
        regressors = np.vstack([rows[self._design(values)], np.ones(self.n)])
        fields = rows[: len(rows) - self.n_covariates]
        errors, logs = self._about_means(fields[None], regressors[None], np.zeros((1, self.n)))
        variances = np.mean(errors[0] ** 2, axis=1)
        return variances * np.exp(2 * logs.mean()), variances * self.n / self.dof

    def trials(self, columns: Sequence[int] | Integers, thetas: Array, values: Array) -> Trials:
        """Try equally many rows of parameters, (columns, rows, parameters), on some columns."""
        shape = (*thetas.shape[:2], self.n)
        repeated = np.repeat(columns, shape[1])[:, None]
        errors, logs = self._residuals(thetas.reshape(len(repeated), -1), values, repeated)
        errors, logs = errors.reshape(shape), logs.reshape(shape)
        means = logs.mean(axis=2, keepdims=True)
        errors *= np.exp(means)
        logs -= means
        return Trials(errors, logs, np.exp(means[:, :, 0]))

    def starts(self, values: Array, columns: list[int]) -> Thetas:
        """Return each column's best parameters on a coarse grid of isotropic models."""
        scales = np.geomspace(self.spacing, min(self.extent / 2, 100 * self.spacing), 4)
        grid = np.log(list(itertools.product((0.5, 2.5), scales, (1e-3, 0.1, 1.5))))
        grid = np.pad(grid, ((0, 0), (0, self.bounds.shape[1] - N_ISOTROPIC)))
        sample = Likelihood(self.sites.thinned(START_TARGETS), self.tol, self.n_covariates)
        errors, logs = sample._residuals(grid, values, np.tile(columns, (len(grid), 1)))
        costs = np.einsum("mci,mci->mc", errors, errors) * np.exp(
            2 * logs.mean(axis=1, keepdims=True)
        )
        return dict(zip(columns, grid[np.argmin(costs, axis=0)], strict=True))

    def maximised(self, starts: Thetas, values: Array, count: int = N_ISOTROPIC) -> Fits:
        """Maximise the likelihoods in the first `count` parameters."""
        fits: Fits = {}
        for part in self.parts(list(starts)):
            fits |= self._maximised(
                np.array(part), np.array([starts[j] for j in part]), values, count
            )
        return fits

    def _maximised(self, columns: Integers, starts: Array, values: Array, count: int) -> Fits:
        def evaluate(searches: Integers, thetas: Array) -> Trials:
            return self.trials(columns[searches], thetas, values)

        thetas, trials = maximise(evaluate, starts, self.bounds[:, :count], self.tol)
        best, fits = trials[:, 0], {}
        for i, (j, cost) in enumerate(zip(columns.tolist(), best.costs.tolist(), strict=True)):
            squares = best.residuals[i] ** 2
            kurtosis = float(np.mean((squares / cost) ** 2)) if cost else 3
            kept = (
                trials[i : i + 1, : N_ISOTROPIC + 1]
                if values.shape[1] <= MAX_REMEMBERED_COLUMNS
                else None
            )
            fits[j] = ColumnFit(
                thetas[i], cost, cost / best.scales[i] ** 2, max(1, (kurtosis - 1) / 2), kept
            )
        return fits

    def anisotropy_derivatives(
        self, fits: Fits, values: Array, count: int
    ) -> dict[int, tuple[Array, Array]]:
        """Return the gradient and the information in the anisotropy, with the rest profiled out.

        Of the first `count` parameters, call the isotropic ones 1 and the others 2. The efficient
        information for 2 is the Schur complement I22 - I21 inv(I11) I12. The identity is added to
        I11, which is singular where the likelihood is flat.
        """
        profiled: dict[int, tuple[Array, Array]] = {}
        first, second = slice(N_ISOTROPIC), slice(N_ISOTROPIC, None)
        for part in self.parts(list(fits)):
            points = difference_points(np.array([fits[j].theta for j in part]), count)
            if known := [kept for j in part if (kept := fits[j].trials)]:
                rest = self.trials(part, points[:, N_ISOTROPIC + 1 :], values)
                trials = Trials.join([Trials.join(known, axis=0), rest], axis=1)
            else:
                trials = self.trials(part, points, values)
            gradients, informations = derivatives(trials)
            I11, I12 = informations[:, first, first], informations[:, first, second]
            explained = I12.swapaxes(1, 2) @ np.linalg.solve(I11 + np.eye(N_ISOTROPIC), I12)
            efficient = informations[:, second, second] - explained
            profiled |= {j: (gradients[i, second], efficient[i]) for i, j in enumerate(part)}
        return profiled
