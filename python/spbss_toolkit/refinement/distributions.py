"""The distributions that innovations may have: their tails, and how their scale varies in space.

An innovation e has the density exp(-cost(e / c)) / c, up to a constant. Its scale c is partly the
mean size of all innovations and partly that of the nearest ones, since real fields have both calm
and rough patches.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spbss_ext._base.types import Array

# A distribution must beat the Gaussian by this log-likelihood for each way in which it departs.
EVIDENCE = 6.0
LOCAL_SHARES = (0.0, 0.5, 0.85, 0.97)  # of the scale, which comes from the nearest innovations


class Density(Protocol):
    """A density proportional to exp(-cost(x))."""

    @property
    def log_norm(self) -> float: ...

    @property
    def information(self) -> float:
        """The Fisher information for location, which is the mean of `score_derivative`."""

    def cost(self, x: Array) -> Array: ...

    def score(self, x: Array) -> Array:
        """Return the derivative of `cost`."""

    def score_derivative(self, x: Array) -> Array:
        """Return the derivative of `score`."""

    def scale(self, x: Array) -> float:
        """Return the most likely scale of a sample."""


@dataclass(frozen=True)
class Power:
    """The density exp(-|x|^power / power), which is Gaussian for 2 and light-tailed for 4."""

    power: int

    @property
    def log_norm(self) -> float:
        return math.log(2 * self.power ** (1 / self.power)) + math.lgamma(1 + 1 / self.power)

    @property
    def information(self) -> float:
        b = self.power
        return (b - 1) * b ** (1 - 2 / b) * math.gamma(1 - 1 / b) / math.gamma(1 / b)

    def cost(self, x: Array) -> Array:
        return (x * x) ** (self.power // 2) / self.power

    def score(self, x: Array) -> Array:
        return x * (x * x) ** (self.power // 2 - 1)

    def score_derivative(self, x: Array) -> Array:
        return (self.power - 1) * (x * x) ** (self.power // 2 - 1)

    def scale(self, x: Array) -> float:
        return float(self.power * self.cost(x).mean()) ** (1 / self.power)


@dataclass(frozen=True)
class Student:
    """Student's t density, whose tails are the heavier the fewer degrees of freedom it has."""

    dof: float

    @property
    def log_norm(self) -> float:
        half = self.dof / 2
        return math.lgamma(half) - math.lgamma(half + 0.5) + math.log(math.pi * self.dof) / 2

    @property
    def information(self) -> float:
        return (self.dof + 1) / (self.dof + 3)

    def cost(self, x: Array) -> Array:
        return (self.dof + 1) / 2 * np.log1p(x * x / self.dof)

    def score(self, x: Array) -> Array:
        return (self.dof + 1) * x / (self.dof + x * x)

    def score_derivative(self, x: Array) -> Array:
        return (self.dof + 1) * (self.dof - x * x) / (self.dof + x * x) ** 2

    def scale(self, x: Array) -> float:
        """Take four EM steps. They suffice, and cannot collapse where most of the sample is 0."""
        squares = x * x
        variance = float(np.abs(x).mean()) ** 2
        for _ in range(4):
            weights = 1 / (self.dof * variance + squares)
            variance = float(np.sum(weights * squares) / np.sum(weights))
        return math.sqrt(variance)


GAUSSIAN = Power(2)
DENSITIES: tuple[Density, ...] = (GAUSSIAN, Student(8), Student(4), Student(2))
LIGHT = Power(4)


@dataclass(frozen=True)
class Distribution:
    """A density, and the share of its scale that comes from the nearest innovations."""

    density: Density = GAUSSIAN
    local_share: float = 0.0

    @property
    def is_gaussian(self) -> bool:
        return self == Distribution()

    def relative_scales(self, innovations: Array, local_sizes: Array) -> Array:
        """Return the scales up to a common factor."""
        overall = np.abs(innovations).mean()
        return (1 - self.local_share) * overall + self.local_share * local_sizes

    def scales(self, innovations: Array, local_sizes: Array) -> Array:
        """Return each innovation's scale, given the mean size of those around it."""
        relative = self.relative_scales(innovations, local_sizes)
        return relative * self.density.scale(innovations / relative)

    def cost(self, innovations: Array, local_sizes: Array) -> float:
        """Return the negative log-likelihood, plus the evidence that a non-Gaussian must show."""
        scales = self.scales(innovations, local_sizes)
        terms = self.density.cost(innovations / scales) + np.log(scales) + self.density.log_norm
        return float(terms.sum()) + EVIDENCE * ((self.density != GAUSSIAN) + (self.local_share > 0))


DISTRIBUTIONS = (
    *itertools.starmap(Distribution, itertools.product(DENSITIES, LOCAL_SHARES)),
    Distribution(LIGHT),
)
