"""Laws for innovations: how heavy their tails are, and how far their scale follows the place."""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spbss_ext._base.types import Array

# A law must beat the Gaussian by this much in log-likelihood for each way in which it departs.
EVIDENCE = 6.0
LOCAL_SHARES = (0.0, 0.5, 0.85, 0.97)  # of the scale, which comes from the nearest innovations


class Shape(Protocol):
    """A density proportional to exp(-cost(x))."""

    @property
    def log_norm(self) -> float: ...

    @property
    def information(self) -> float:
        """The mean of `slope` under the density."""

    def cost(self, x: Array) -> Array: ...

    def score(self, x: Array) -> Array:
        """Return the derivative of `cost`."""

    def slope(self, x: Array) -> Array:
        """Return the derivative of `score`."""

    def scale(self, x: Array) -> float:
        """Return the most likely scale of a sample."""


@dataclass(frozen=True)
class Power:
    """The Gaussian for the power 2, and light tails for 4."""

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

    def slope(self, x: Array) -> Array:
        return (self.power - 1) * (x * x) ** (self.power // 2 - 1)

    def scale(self, x: Array) -> float:
        return float(self.power * self.cost(x).mean()) ** (1 / self.power)


@dataclass(frozen=True)
class Student:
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

    def slope(self, x: Array) -> Array:
        return (self.dof + 1) * (self.dof - x * x) / (self.dof + x * x) ** 2

    def scale(self, x: Array) -> float:
        """A few steps only: they suffice, and cannot collapse where most of the sample is 0."""
        squares = x * x
        variance = float(np.abs(x).mean()) ** 2
        for _ in range(4):
            weights = 1 / (self.dof * variance + squares)
            variance = float(np.sum(weights * squares) / np.sum(weights))
        return math.sqrt(variance)


GAUSSIAN = Power(2)
SHAPES: tuple[Shape, ...] = (GAUSSIAN, Student(8), Student(4), Student(2))
LIGHT = Power(4)


@dataclass(frozen=True)
class Law:
    shape: Shape = GAUSSIAN
    local_share: float = 0.0

    @property
    def is_gaussian(self) -> bool:
        return self == Law()

    def scales(self, innovations: Array, nearby: Array) -> Array:
        """Return each innovation's scale, given the mean size of those `nearby`."""
        overall = np.abs(innovations).mean()
        relative = (1 - self.local_share) * overall + self.local_share * nearby
        return relative * self.shape.scale(innovations / relative)

    def cost(self, innovations: Array, nearby: Array) -> float:
        """Return minus the log-likelihood, with the evidence that the law must show."""
        scales = self.scales(innovations, nearby)
        each = self.shape.cost(innovations / scales) + np.log(scales) + self.shape.log_norm
        return float(each.sum()) + EVIDENCE * ((self.shape != GAUSSIAN) + (self.local_share > 0))


LAWS = (*itertools.starmap(Law, itertools.product(SHAPES, LOCAL_SHARES)), Law(LIGHT))
