"""Geometric anisotropy as a change of coordinates, the stretch, after which a model is isotropic.

With the stretch S, the covariance at a lag h is that of the isotropic model at |S h|. Users give S
by ratios and angles, as GSLIB does. Those suit a search badly, since the angles mean nothing at
isotropy. A search therefore moves the "parameters": the coordinates of log(S), for the symmetric S
of determinant 1, which are smooth everywhere and 0 at isotropy.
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
    """Check one number or several, and return them as a tuple."""
    several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
    return tuple(number(name, value, **bounds) for value in (given if several else [given]))


def check_anisotropy(ratios: Any, angles: Any) -> tuple[Numbers | None, Numbers | None]:
    """Return one ratio and one angle for the plane, or two and three for space."""
    if ratios is None:
        if angles is not None:
            raise ValueError("angles needs ratios, such as ratios=[0.2], angles=[30]")
        return None, None
    checked_ratios = _numbers("ratios", ratios, positive=True)
    count = 2 * len(checked_ratios) - 1
    checked_angles = (0.0,) * count if angles is None else _numbers("angles", angles, signed=True)
    if len(checked_ratios) not in (1, 2) or len(checked_angles) != count:
        raise ValueError(
            "give one ratio and one angle for two coordinates, or two ratios and three angles "
            f"for three, not ratios={ratios!r} and angles={angles!r}"
        )
    return checked_ratios, checked_angles


def _axes(azimuth: float, dip: float = 0, roll: float = 0) -> Array:
    """Return the major, the second and the third axis as rows."""
    (sin_a, sin_b, sin_c), (cos_a, cos_b, cos_c) = (
        [function(math.radians(angle)) for angle in (azimuth, dip, roll)]
        for function in (math.sin, math.cos)
    )
    major, horizontal = [sin_a * cos_b, cos_a * cos_b, sin_b], [-cos_a, sin_a, 0]
    upper = [-sin_a * sin_b, -cos_a * sin_b, cos_b]
    rolled = np.array([[1, 0, 0], [0, cos_c, sin_c], [0, -sin_c, cos_c]])
    return np.asarray(rolled @ [major, horizontal, upper])


@lru_cache(maxsize=256)
def stretch_matrix(ratios: Numbers, angles: Numbers) -> Array:
    """Return the map under which lags along the major axis keep their length."""
    d = len(ratios) + 1
    return _axes(*angles)[:d, :d] / np.array([1, *ratios])[:, None]


@lru_cache
def _basis(d: int) -> Array:
    """Return an orthonormal basis of the symmetric d x d matrices whose trace is 0.

    In space the first matrix sets the vertical against the horizontal, so that a search can free
    that ratio alone.
    """
    diagonals = [[1, -1]] if d == 2 else [[-1, -1, 2], [1, -1, 0]]
    matrices = [np.diag(np.array(entries, float)) for entries in diagonals]
    for i, j in zip(*np.triu_indices(d, 1), strict=True):
        matrices.append(np.zeros((d, d)))
        matrices[-1][[i, j], [j, i]] = 1
    return np.array([matrix / np.linalg.norm(matrix) for matrix in matrices])


def parameter_count(d: int) -> int:
    """Return how many parameters anisotropy has. Only the plane and space can have any."""
    return {2: 2, 3: 5}.get(d, 0)


@lru_cache(maxsize=256)
def from_parameters(parameters: Numbers) -> tuple[float, Numbers | None, Numbers | None]:
    """Return the major range over the geometric mean of all ranges, the ratios and the angles."""
    if not any(parameters):
        return 1.0, None, None
    d = 2 if len(parameters) == 2 else 3
    logarithm = _basis(d).T @ parameters
    if d == 3 and not any(parameters[1:]):
        horizontal, _, vertical = logarithm.diagonal()
        return math.exp(-horizontal), (1.0, math.exp(horizontal - vertical)), (0.0, 0.0, 0.0)
    values, vectors = np.linalg.eigh(logarithm)
    major = vectors[:, 0] * math.copysign(1, vectors[0, 0])
    angles = [math.degrees(math.atan2(major[0], major[1]))]
    if d == 3:
        angles.append(math.degrees(math.atan2(major[2], math.hypot(*major[:2]))))
        horizontal, upper = _axes(*angles)[1:] @ vectors[:, 1]
        angles.append((math.degrees(math.atan2(upper, horizontal)) + 90) % 180 - 90)
    return math.exp(-values[0]), tuple(np.exp(values[0] - values[1:]).tolist()), tuple(angles)


def to_parameters(stretch: Array) -> Array:
    """Invert `from_parameters`, for any multiple of the stretch S, by way of log(S'S) / 2."""
    values, vectors = np.linalg.eigh(stretch.T @ stretch)
    parameters = np.tensordot(_basis(len(stretch)), (vectors * np.log(values) / 2) @ vectors.T)
    return np.where(np.abs(parameters) < 1e-12, 0, parameters)
