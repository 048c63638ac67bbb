"""Gaussian field models: covariances, likelihoods, simulation and kriging."""

from .matern import Matern
from .ordinary import ordinary_kriging
from .simulation import simulate

__all__ = ["Matern", "ordinary_kriging", "simulate"]
