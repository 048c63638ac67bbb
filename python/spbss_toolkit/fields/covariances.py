"""A Matérn model as the core takes it, which is a piecewise polynomial, and its matrices.

The core never evaluates a Bessel function. It looks the correlation up in a table over (h /
range)^2, in which each octave is cut into `PIECES` polynomials of `TERMS` coefficients.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array

from .matern import Matern, correlation, stretched

FIRST_OCTAVE, OCTAVES, PIECES, TERMS = -92, 113, 8, 8  # the core's table, in (h / range)^2
SHAPE_PIECE, SHAPE_NODES = 1.7, 22  # three such pieces of the logarithm hold the fitted shapes
STEP_OPERATIONS = 6e9  # of one call into LAPACK, which takes well under a second


@lru_cache(maxsize=1)
def _octave() -> tuple[Array, Array]:
    """Return nodes in [1, 2], and the map from `_node_values` to the coefficients of the pieces.

    The correlation is very smooth in the logarithm, so a few nodes serve all pieces of an octave.
    """
    from numpy.polynomial import chebyshev

    coarse, fine = chebyshev.chebpts1(12), chebyshev.chebpts1(TERMS)
    inside = 2 * np.log2(1 + (np.arange(PIECES)[:, None] + (fine + 1) / 2) / PIECES) - 1
    values = chebyshev.chebvander(inside, 11) @ np.linalg.inv(chebyshev.chebvander(coarse, 11))
    coefficients = np.linalg.solve(np.vander(fine, increasing=True), values)
    coefficients[:, :, 0] = np.eye(1, TERMS)  # the first value is added to all the others
    return 2 ** ((coarse + 1) / 2), coefficients.reshape(PIECES * TERMS, -1).T.copy()


def _node_values(shape: float) -> Array:
    """Return the correlation at the first node of each octave, and how the others differ from it.

    Rounding error is then relative to the variation within an octave.
    """
    squares = np.outer(2.0 ** (FIRST_OCTAVE + np.arange(OCTAVES)), _octave()[0])
    values = correlation(shape, np.sqrt(squares))
    values[values < 1e-150] = 0  # products of smaller ones would be subnormal, and slow
    values[:, 1:] -= values[:, :1]
    return values


def _polynomials(node_values: Array) -> Array:
    """Return the coefficients of the correlation's polynomials, with a row for each piece."""
    return (node_values @ _octave()[1]).reshape(-1, TERMS)


@lru_cache(maxsize=256)
def _table(shape: float) -> Array:
    return _polynomials(_node_values(shape))


@lru_cache
def _shape_basis(piece: int) -> Array:
    """Return the Chebyshev coefficients of the node values, in the logarithm of the shape."""
    from numpy.polynomial import chebyshev

    nodes = chebyshev.chebpts1(SHAPE_NODES)
    tables = np.array([_node_values(shape) for shape in np.exp(SHAPE_PIECE * (piece + nodes / 2))])
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, SHAPE_NODES - 1))
    return np.einsum("kn,nij->kij", to_coefficients, tables)


@lru_cache(maxsize=512)
def _trial_table(shape: float) -> Array:
    """Interpolate between shapes, for a search that would else spend its time on Bessel's K."""
    piece = round(position := math.log(shape) / SHAPE_PIECE)
    terms = np.cos(np.arange(SHAPE_NODES) * math.acos(2 * (position - piece)))
    return _polynomials(np.einsum("k,kij->ij", terms, _shape_basis(piece)))


def for_core(model: Matern, twin_nugget: float = 0, *, trial: bool = False) -> Any:
    """Return the tuple by which the core knows a model. It carries no anisotropy.

    `twin_nugget` is the least nugget of sites that nearly coincide. A `trial` model is one of the
    many that a search tries, and gets an interpolated table.
    """
    scales = model.range, model.partial_sill, model.nugget, twin_nugget
    return (_trial_table if trial else _table)(model.shape), 2.0**FIRST_OCTAVE, *scales


def covariance_matrix(
    model: Matern, points: Array, threads: int, nuggets: Any = None, *, trial: bool = False
) -> Array:
    """Return the covariances of samples. Two at one site share all but the nugget."""
    points = stretched(model, points)
    matrix = core.covariance_matrix(points, points, for_core(model, trial=trial), threads)
    matrix.flat[:: len(points) + 1] += model.nugget if nuggets is None else nuggets
    return matrix


def _factor_in_steps(matrix: Array) -> Array:
    """Factorise a panel of columns at a time, since Ctrl-C cannot interrupt LAPACK."""
    from scipy import linalg

    n = len(matrix)
    if n**3 / 3 <= STEP_OPERATIONS:
        return linalg.cholesky(matrix, lower=True, check_finite=False)
    factor, width = np.zeros((n, n), order="F"), max(64, int(2 * STEP_OPERATIONS / n**2))
    for first in range(0, n, width):
        own = slice(first, end := first + width)
        panel = matrix[first:, own] - factor[first:, :first] @ factor[own, :first].T
        factor[own, own] = top = linalg.cholesky(panel[:width], lower=True, check_finite=False)
        if end < n:
            below = linalg.solve_triangular(top, panel[width:].T, lower=True, check_finite=False)
            factor[end:, own] = below.T
    return factor


def cholesky(
    model: Matern, points: Array, threads: int, nuggets: Any = None, *, trial: bool = False
) -> Array:
    """Return the lower factor, with as little added to the diagonal as a smooth model needs."""
    matrix = covariance_matrix(model, points, threads, nuggets, trial=trial)
    for jitter in (1e-11, 1e-10, 1e-9, 1e-8):
        matrix.flat[:: len(points) + 1] += jitter * model.partial_sill
        try:
            return _factor_in_steps(matrix.T)
        except np.linalg.LinAlgError:
            continue
    raise ValueError(f"{model} is singular at these sites; add a nugget")
