"""The distributions that innovations may have: their tails, and how their scale varies in space.

An innovation e has the density exp(-cost(e / c)) / c, up to a constant. Its scale c is partly the
mean size of all innovations and partly that of the nearest ones, since real fields have both calm
and rough patches. The core evaluates them (`cpp/refinement/scores.hpp`).
"""

import math
from dataclasses import dataclass

# A distribution must beat the Gaussian by this log-likelihood for each way in which it departs.
EVIDENCE = 6.0
LOCAL_SHARES = (0.0, 0.5, 0.85, 0.97)  # of the scale, which comes from the nearest innovations


@dataclass(frozen=True)
class Power:
    """The density exp(-|x|^power / power), which is Gaussian for 2 and light-tailed for 4."""

    power: int

    @property
    def log_norm(self) -> float:
        return math.log(2 * self.power ** (1 / self.power)) + math.lgamma(1 + 1 / self.power)

    @property
    def information(self) -> float:
        """The Fisher information for location, which is the mean derivative of the score."""
        b = self.power
        return (b - 1) * b ** (1 - 2 / b) * math.gamma(1 - 1 / b) / math.gamma(1 / b)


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


Density = Power | Student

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
        return self.density == GAUSSIAN and self.local_share == 0

    @property
    def for_core(self) -> tuple[float, float, float]:
        """The power, or else 0 and the degrees of freedom, and the local share."""
        if isinstance(self.density, Power):
            return self.density.power, 0, self.local_share
        return 0, self.density.dof, self.local_share

    def constant_cost(self, n: int) -> float:
        """Return what n densities' constants cost, plus the evidence that a non-Gaussian needs."""
        departures = (self.density != GAUSSIAN) + (self.local_share > 0)
        return n * self.density.log_norm + EVIDENCE * departures


DISTRIBUTIONS = (
    *(Distribution(density, share) for share in LOCAL_SHARES for density in DENSITIES),
    Distribution(LIGHT),
)
