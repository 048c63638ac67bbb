"""Fisher scoring for the parameters of covariance models, with many searches in step.

Scoring is Newton's method with the Fisher information I in place of the Hessian. I needs only first
derivatives and is never indefinite. For the gradient g of minus the log-likelihood, a step is
-inv(I + damping) g, damped as in the method of Levenberg and Marquardt.

A covariance is linear in the nugget, so the likelihood is far nearer a quadratic in the nugget than
in its logarithm. A step s therefore multiplies the nugget by 1 + s, and not by exp(s).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.types import Array, Integers, Mask

DIFFERENCE_STEP = 1e-3  # a smaller one would measure the rounding error of smooth models
MAX_STEPS = 60
NUGGET = 2  # the place of its logarithm among the parameters
MAX_FALL = 0.95  # the share of a nugget that one step may take away
DAMPINGS = np.geomspace(1e-12, 1e12, 121)  # of the greatest curvature


@dataclass(frozen=True)
class Trials:
    """The likelihood at some values of the parameters, written as a least-squares problem.

    Let e be the n innovations and s their standard deviations (see `vecchia`). With the mean and
    the sill profiled out, -2 log L = n log(mean(r^2)) + constant. The `residuals` are r = e *
    scale, and the scale is the geometric mean of s. The leading axes are the search and its trial.
    """

    residuals: Array
    log_deviations: Array  # about their mean
    scales: Array

    @property
    def costs(self) -> Array:
        """The mean square of the residuals."""
        return np.einsum("...i,...i", self.residuals, self.residuals) / self.residuals.shape[-1]

    def __getitem__(self, index: Any) -> "Trials":
        return Trials(self.residuals[index], self.log_deviations[index], self.scales[index])

    def __setitem__(self, index: Any, other: "Trials") -> None:
        for name, values in vars(self).items():
            values[index] = getattr(other, name)

    @classmethod
    def join(cls, parts: "list[Trials]", axis: int) -> "Trials":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis) for arrays in fields))


def difference_points(thetas: Array, count: int) -> Array:
    """Return each row, and a small step from it in each of its first `count` parameters."""
    return thetas[:, None] + DIFFERENCE_STEP * np.eye(count + 1, thetas.shape[1], -1)


def derivatives(trials: Trials) -> tuple[Array, Array]:
    """Return each search's gradient of minus the log-likelihood, and its Fisher information.

    They are forward differences of the trials at the `difference_points`. With J the Jacobian of
    the residuals r, scaled to unit variance, and D that of the log standard deviations, the
    gradient is J'r and the information is J'J + D'D. For a normal variable with mean m and standard
    deviation s, the expectation of that sum is the familiar (dm / s)^2 + 2 (d log s)^2.
    """
    J, D = (each[:, 1:] - each[:, :1] for each in (trials.residuals, trials.log_deviations))
    costs = trials[:, :1].costs
    variances = np.where(costs > 0, costs, 1)
    gradients = np.einsum("kai,ki->ka", J, trials.residuals[:, 0]) / (variances * DIFFERENCE_STEP)
    squares = np.einsum("kai,kbi->kab", J, J) / variances[:, None] + np.einsum("kai,kbi->kab", D, D)
    return gradients, squares / DIFFERENCE_STEP**2


def _predicted_gains(steps: Array, gradients: Array, informations: Array) -> Array:
    return -np.sum(steps * (gradients + (informations @ steps[:, :, None])[:, :, 0] / 2), axis=1)


def _least_damped_steps(gradients: Array, informations: Array, radii: Array, free: Mask) -> Array:
    """Return the scoring steps, damped just enough to lie within the trust regions."""
    gradients = gradients * free
    eigenvalues, eigenvectors = np.linalg.eigh(informations * free[:, None] * free[:, :, None])
    sizes = np.abs(eigenvalues)[:, None]
    dampings = (sizes[:, :, -1:] + 1) * DAMPINGS[:, None]
    steps = -(gradients[:, None] @ eigenvectors / (sizes + dampings)) @ eigenvectors.swapaxes(1, 2)
    least = np.argmax(np.sum(steps**2, 2) <= radii[:, None] ** 2, 1)
    return np.asarray(steps[np.arange(len(steps)), least] * free)


def _steps(gradients: Array, informations: Array, radii: Array, free: Mask) -> Array:
    """Return steps in the `free` parameters. Where a nugget would vanish, the others make up."""
    steps = _least_damped_steps(gradients, informations, radii, free)
    if (falling := steps[:, NUGGET] < -MAX_FALL).any():
        falls = np.zeros_like(steps)
        falls[falling, NUGGET] = -MAX_FALL
        gradients = gradients + (informations @ falls[:, :, None])[:, :, 0]
        return falls + _least_damped_steps(gradients, informations, radii, free & (falls == 0))
    return steps


def _moved(thetas: Array, steps: Array, bounds: Array) -> tuple[Array, Array]:
    """Return where the steps lead within the bounds, and the steps that reach those points."""
    changes = steps.copy()
    changes[:, NUGGET] = np.log1p(steps[:, NUGGET])
    moved = np.clip(thetas + changes, *bounds)
    taken = moved - thetas
    taken[:, NUGGET] = np.expm1(taken[:, NUGGET])
    return moved, taken


def maximise(
    evaluate: Callable[[Integers, Array], Trials], starts: Array, bounds: Array, tol: float
) -> tuple[Array, Trials]:
    """Maximise likelihoods by scoring in trust regions, one from each row of `starts`.

    `evaluate` takes the numbers of some searches, and rows of parameters for each. `bounds` has a
    column for each leading parameter that may move. A search ends when a step is predicted to gain
    less than `tol` in log-likelihood. The result is the best parameters, and the trials around
    them.
    """
    count, thetas, active = bounds.shape[1], starts.copy(), np.arange(len(starts))
    best = evaluate(active, difference_points(thetas, count))
    n, costs, radii = best.residuals.shape[2], best[:, 0].costs, np.full(len(starts), 1.5)
    gradients, informations = derivatives(best)
    for _ in range(MAX_STEPS):
        current, g, information = thetas[active, :count], gradients[active], informations[active]
        # A parameter at a bound stays there if the gradient pushes it outward.
        free = np.where(g > 0, current > bounds[0], current < bounds[1])
        steps = _steps(g, information, radii[active], free)
        moved, taken = _moved(current, steps, bounds)
        going = (costs[active] > 0) & (_predicted_gains(steps, g, information) >= tol)
        predicted = _predicted_gains(taken, g, information)[going]
        if len(active := active[going]) == 0:
            break
        proposals = np.hstack([moved[going], thetas[active, count:]])
        proposed = evaluate(active, difference_points(proposals, count))
        new_costs = proposed[:, 0].costs
        with np.errstate(divide="ignore"):
            gains = n / 2 * np.log(costs[active] / new_costs)
        # Shrink or grow each region, by how well the quadratic model foretold the gain.
        radii[active] = np.where(
            gains < np.maximum(predicted, 0) / 4,
            np.linalg.norm(steps[going], axis=1) / 3,
            np.where(gains > predicted * 0.75, np.minimum(2 * radii[active], 4), radii[active]),
        )
        if (better := gains > 0).any():
            rows, accepted = active[better], proposed if better.all() else proposed[better]
            thetas[rows], costs[rows], best[rows] = proposals[better], new_costs[better], accepted
            gradients[rows], informations[rows] = derivatives(accepted)
    return thetas, best
