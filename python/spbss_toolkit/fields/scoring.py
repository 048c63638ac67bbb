"""Fisher's scoring for the parameters of one covariance model."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array

STEP = 1e-3  # for derivatives; a smaller one would measure the rounding error of smooth models
MAX_STEPS = 60
DAMPINGS = np.geomspace(1e-12, 1e12, 121)  # of the greatest curvature


@dataclass(frozen=True)
class Trial:
    """Residuals whose sum of squares falls as the likelihood rises.

    With the mean and the sill profiled out, -2 log L is n log of the summed squares of the
    standardised errors, each times the geometric mean of their deviations, which is `scale`.
    """

    residuals: Array
    log_deviations: Array  # about their mean
    scale: float

    @property
    def cost(self) -> float:
        return float(np.mean(self.residuals**2))


Course = Generator[Array, list[Trial], tuple[Array, Trial]]


def around(theta: Array, count: int) -> Array:
    """Return theta, and a small step from it in each of its first `count` parameters."""
    return theta + STEP * np.eye(count + 1, len(theta), -1)


def slopes(trials: Sequence[Trial]) -> tuple[Array, Array]:
    """Return the gradient of minus the log-likelihood, and the information, `around` a point."""
    here, *beside = trials
    errors = np.array([t.residuals - here.residuals for t in beside]) / (STEP * here.cost**0.5)
    spreads = np.array([t.log_deviations - here.log_deviations for t in beside]) / STEP
    gradient = np.einsum("ai,i->a", errors, here.residuals) / here.cost**0.5
    return gradient, np.einsum("ai,bi->ab", errors, errors) + np.einsum(
        "ai,bi->ab", spreads, spreads
    )


def maximise(theta: Array, bounds: Array, tol: float) -> Course:
    """Climb in a trust region, asking for trials by `yield`. Parameters beyond the bounds' stay.

    It ends when a step promises less than `tol` in log-likelihood.
    """
    count, radius = bounds.shape[1], 1.5
    trials = yield around(theta, count)
    n = len(trials[0].residuals)
    for _ in range(MAX_STEPS):
        if (cost := trials[0].cost) == 0:
            break
        gradient, information = slopes(trials)
        now = theta[:count]
        free = np.where(gradient > 0, now > bounds[0], now < bounds[1])
        values, axes = np.linalg.eigh(information * np.outer(free, free))
        dampings = (abs(values[-1]) + 1) * DAMPINGS[:, None]
        steps = -((gradient * free) @ axes / (np.abs(values) + dampings)) @ axes.T * free
        step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]
        if -step @ (gradient + information @ step / 2) < tol:
            break
        move = np.clip(now + step, *bounds) - now
        promise = -move @ (gradient + information @ move / 2)
        proposal = np.r_[np.clip(now + step, *bounds), theta[count:]]
        there = yield around(proposal, count)
        gain = n / 2 * math.log(cost / there[0].cost) if there[0].cost > 0 else np.inf
        if gain < max(promise, 0) / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > promise * 0.75:
            radius = min(2 * radius, 4)
        if gain > 0:
            theta, trials = proposal, there
    return theta, trials[0]
