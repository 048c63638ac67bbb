"""Geometric anisotropy as a change of coordinates, the stretch, after which a model is isotropic.

Users give it as GSLIB does. Fits move the logarithm of a stretch that keeps volumes, which is
smooth where the angles are not.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from spbss_ext._base.checks import number
from spbss_ext._base.types import Array

Numbers = tuple[float, ...]


def _numbers(name: str, given: Any, **bounds: bool) -> Numbers:
    several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
    return tuple(number(name, value, **bounds) for value in (given if several else [given]))


def check_anisotropy(ratios: Any, angles: Any) -> tuple[Numbers | None, Numbers | None]:
    """Return one ratio and one angle for the plane, or two and three for space."""
    if ratios is None:
        if angles is not None:
            raise ValueError("angles needs ratios, such as ratios=[0.2], angles=[30]")
        return None, None
    shares = _numbers("ratios", ratios, positive=True)
    count = 2 * len(shares) - 1
    turns = (0.0,) * count if angles is None else _numbers("angles", angles, signed=True)
    if len(shares) not in (1, 2) or len(turns) != count:
        raise ValueError(
            "give one ratio and one angle for two coordinates, or two ratios and three angles "
            f"for three, not ratios={ratios!r} and angles={angles!r}"
        )
    return shares, turns


def _axes(azimuth: float, dip: float = 0, roll: float = 0) -> Array:
    """Return the major, the second and the third axis as rows."""
    a, b, c = np.radians([azimuth, dip, roll])
    major = np.array([math.sin(a) * math.cos(b), math.cos(a) * math.cos(b), math.sin(b)])
    level = np.array([-math.cos(a), math.sin(a), 0])
    upper = np.cross(major, level)
    cos, sin = math.cos(c), math.sin(c)
    return np.array([major, cos * level + sin * upper, cos * upper - sin * level])


@lru_cache(maxsize=256)
def stretch_matrix(ratios: Numbers, angles: Numbers) -> Array:
    """Return the map under which lags along the major axis keep their length."""
    d = len(ratios) + 1
    return _axes(*angles)[:d, :d] / np.array([1, *ratios])[:, None]


@lru_cache
def _basis(d: int) -> Array:
    """Orthonormal symmetric matrices without a trace. In space the first is the vertical's."""
    diagonals = [[1, -1]] if d == 2 else [[-1, -1, 2], [1, -1, 0]]
    found = [np.diag(np.array(entries, float)) for entries in diagonals]
    for i, j in zip(*np.triu_indices(d, 1), strict=True):
        found.append(np.zeros((d, d)))
        found[-1][[i, j], [j, i]] = 1
    return np.array([each / np.linalg.norm(each) for each in found])


def parameter_count(d: int) -> int:
    return {2: 2, 3: 5}.get(d, 0)


@lru_cache(maxsize=256)
def from_parameters(parameters: Numbers) -> tuple[float, Numbers | None, Numbers | None]:
    """Return the major range over the geometric mean of all ranges, the ratios and the angles."""
    if not any(parameters):
        return 1.0, None, None
    d = 2 if len(parameters) == 2 else 3
    logarithm = np.tensordot(parameters, _basis(d), 1)
    if d == 3 and not any(parameters[1:]):
        level, _, vertical = logarithm.diagonal()
        return math.exp(-level), (1.0, math.exp(level - vertical)), (0.0, 0.0, 0.0)
    values, vectors = np.linalg.eigh(logarithm)
    major = vectors[:, 0] * math.copysign(1, vectors[0, 0])
    angles = [math.degrees(math.atan2(major[0], major[1]))]
    if d == 3:
        angles.append(math.degrees(math.atan2(major[2], math.hypot(*major[:2]))))
        level, upper = _axes(*angles)[1:] @ vectors[:, 1]
        angles.append((math.degrees(math.atan2(upper, level)) + 90) % 180 - 90)
    return math.exp(-values[0]), tuple(np.exp(values[0] - values[1:]).tolist()), tuple(angles)


def to_parameters(stretch: Array) -> Array:
    """The inverse of `from_parameters`, for any multiple of the stretch."""
    values, vectors = np.linalg.eigh(stretch.T @ stretch)
    found = np.tensordot(_basis(len(stretch)), (vectors * np.log(values) / 2) @ vectors.T)
    return np.where(np.abs(found) < 1e-12, 0, found)
