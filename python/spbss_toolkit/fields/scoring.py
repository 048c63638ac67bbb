"""Fisher scoring for the parameters of one covariance model.

Scoring is Newton's method with the Fisher information I in place of the Hessian. I needs only first
derivatives and is never indefinite. For the gradient g of minus the log-likelihood, a step is
-inv(I + damping) g, damped as in the method of Levenberg and Marquardt.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array

DIFFERENCE_STEP = 1e-3  # a smaller one would measure the rounding error of smooth models
MAX_STEPS = 60
DAMPINGS = np.geomspace(1e-12, 1e12, 121)  # of the greatest curvature


@dataclass(frozen=True)
class Trial:
    """The likelihood at one value of the parameters, written as a least-squares problem.

    Let e be the n innovations and s their standard deviations (see `vecchia`). With the mean and
    the sill profiled out, -2 log L = n log(mean(r^2)) + constant. The `residuals` are r = e *
    scale, and `scale` is the geometric mean of s.
    """

    residuals: Array
    log_deviations: Array  # about their mean
    scale: float

    @property
    def cost(self) -> float:
        return float(np.mean(self.residuals**2))


# A search yields rows of parameters, is sent their trials, and returns the best of both.
Search = Generator[Array, list[Trial], tuple[Array, Trial]]


def difference_points(theta: Array, count: int) -> Array:
    """Return theta, and a small step from it in each of its first `count` parameters."""
    return theta + DIFFERENCE_STEP * np.eye(count + 1, len(theta), -1)


@dataclass(frozen=True)
class Derivatives:
    """The gradient of minus the log-likelihood, and the Fisher information."""

    gradient: Array
    information: Array

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Derivatives":
        """Take forward differences of the trials at the `difference_points`.

        With J the Jacobian of the residuals r, scaled to unit variance, and D that of the log
        standard deviations, the gradient is J'r and the information is J'J + D'D. For a normal
        variable with mean m and standard deviation s, the expectation of that sum is the familiar
        (dm / s)^2 + 2 (d log s)^2.
        """
        base, *stepped = trials
        std = base.cost**0.5
        J = np.array([t.residuals - base.residuals for t in stepped]) / (DIFFERENCE_STEP * std)
        D = np.array([t.log_deviations - base.log_deviations for t in stepped]) / DIFFERENCE_STEP
        gradient = np.einsum("ai,i->a", J, base.residuals) / std
        return cls(gradient, np.einsum("ai,bi->ab", J, J) + np.einsum("ai,bi->ab", D, D))


def maximise(theta: Array, bounds: Array, tol: float) -> Search:
    """Maximise the likelihood by scoring in a trust region, from the parameters `theta`.

    This is a generator, which asks for trials by `yield`, so that the caller can evaluate those of
    many searches at once. `bounds` has a column for each leading parameter that may move. The
    search ends when a step is predicted to gain less than `tol` in log-likelihood.
    """
    count, radius = bounds.shape[1], 1.5
    trials = yield difference_points(theta, count)
    n = len(trials[0].residuals)
    for _ in range(MAX_STEPS):
        if (cost := trials[0].cost) == 0:
            break
        derivatives = Derivatives.of(trials)
        gradient, information = derivatives.gradient, derivatives.information
        current = theta[:count]
        # A parameter at a bound stays there if the gradient pushes it outward.
        free = np.where(gradient > 0, current > bounds[0], current < bounds[1])
        # Take the least damped step that lies within the trust region.
        eigenvalues, eigenvectors = np.linalg.eigh(information * np.outer(free, free))
        dampings = (abs(eigenvalues[-1]) + 1) * DAMPINGS[:, None]
        steps = (
            -((gradient * free) @ eigenvectors / (np.abs(eigenvalues) + dampings))
            @ eigenvectors.T
            * free
        )
        step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]
        if -step @ (gradient + information @ step / 2) < tol:
            break
        move = np.clip(current + step, *bounds) - current
        predicted_gain = -move @ (gradient + information @ move / 2)
        proposal = np.r_[np.clip(current + step, *bounds), theta[count:]]
        proposed = yield difference_points(proposal, count)
        gain = n / 2 * math.log(cost / proposed[0].cost) if proposed[0].cost > 0 else np.inf
        # Shrink or grow the region, by how well the quadratic model foretold the gain.
        if gain < max(predicted_gain, 0) / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > predicted_gain * 0.75:
            radius = min(2 * radius, 4)
        if gain > 0:
            theta, trials = proposal, proposed
    return theta, trials[0]
