"""The four steps of `factor_sbss`, with all distances in one matrix and no compiled code.

Its constants are written out, so that a change to the package's shows in the tests.
"""

import itertools

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data, Integers, Metric, TransformName
from spbss_ext._input.options import Options
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._steps.diagonalize import leading_signs
from spbss_ext._transforms import transform_fields

from ..fields.vecchia import Ordering
from ..refinement.outlier_search import find_outliers


@public("spbss_ext.reference")
def factor_sbss(
    coords: Data,
    X: Data,
    *,
    n_components: int = 16,
    transform: TransformName = None,
    metric: Metric = "euclidean",
) -> SBSSResult:
    """Find a few strong fields, for distinct sites with no two distances alike.

    The package converts the input, and says which rows are outliers.

    Args:
        coords, X, n_components, transform, metric: as for `spbss_ext.factor_sbss`.

    Returns:
        An `~spbss_ext.SBSSResult`.
    """
    survey = Survey.of(coords, X, Options(metric=metric, transform=transform))
    given, ordering = survey.transform.from_basis(survey.values), Ordering(survey.layout)
    outliers = find_outliers(ordering, given[ordering.rows])[ordering.positions]
    mean = given[~outliers].mean(axis=0)
    sites, x = survey.layout.points[~outliers], given[~outliers] - mean
    (n, p), C = x.shape, x.T @ x / len(x)
    std, strength = np.sqrt(C.diagonal()), 1000 / min(n, 2000)
    closed = bool(np.abs(x.sum(axis=1)).max() < 1e-6 * std.mean())

    # 1. Whiten the leading principal axes of the variables in units of their own noise.
    # A direction that is far fainter than the rest is a near copy's, and counts less as noise.
    scales = np.ones(p) if closed else std
    values, vectors = np.linalg.eigh(C / np.outer(scales, scales))
    real = values > 1e-10 * values[-1]
    parts = (vectors[:, real] / scales[:, None]) ** 2 / values[real]
    faintness = std**2 @ parts
    falling = np.sort(faintness)[::-1][: (real.sum() + 1) // 2]
    limit = min((3 * b for a, b in itertools.pairwise(falling) if a > 3 * b), default=np.inf)
    precisions = parts @ np.minimum(1, limit / faintness) ** 4
    to_units = np.sqrt(precisions)[:, None] * (np.eye(p) - closed * precisions / precisions.sum())
    values, vectors = np.linalg.eigh(to_units @ C @ to_units.T)
    m = min(max(16, n_components), p - closed)
    white = (vectors[:, ::-1][:, :m] / np.sqrt(values[::-1][:m])).T @ to_units
    variances = np.maximum(values[::-1][:m], 1 / p)

    # 2. Sum the matrices of three bands of contrasts, and add a floor of noise.
    y, nearest = x @ white.T, np.argsort(np.linalg.norm(sites[:, None] - sites, axis=2))
    near, wide = y[nearest[:, :5]].mean(axis=1), y[nearest[:, :21]].mean(axis=1)
    bands = [(1.25 * (y - near), 15, 0.5), (near - wide, 20, 1), (wide, 200, 0.1)]
    blocks = [
        (band[rows], weight)
        for band, size, weight in bands
        for rows in _compact_blocks(sites, np.arange(n), max(1, n // size))
    ]
    M = np.array([rows.T @ rows / len(rows) for rows, _ in blocks])
    w = np.array([weight * len(rows) for rows, weight in blocks]) / (1.6 * n)
    local_share = np.einsum("k,kjj,j", w, M, variances) / variances.sum()
    M += np.diag(3 * strength * local_share / variances)

    # 3. Diagonalise them.
    loadings = C @ white.T / std[:, None]
    B, n_steps, converged = _pham(M, w, loadings, closed * std.mean() / std, 0.15 * strength)

    # 4. Shrink the weak axes, as a ridge regression does, and put last what explains least.
    W = B * variances / (variances + 0.5 * strength * values.mean()) @ white
    W = W / np.sqrt(np.diag(W @ C @ W.T))[:, None]

    def explained(fields: list[int]) -> float:
        products = W[fields] @ C / std
        return float(np.sum(products * np.linalg.solve(W[fields] @ C @ W[fields].T, products)))

    order = list(range(m))
    for size in range(m, 1, -1):  # the least needed of the first `size` goes behind them
        spared = max(order[:size], key=lambda j: explained([k for k in order[:size] if k != j]))
        order.remove(spared)
        order.insert(size - 1, spared)
    W = W[order[:n_components]]
    W = W - closed * W.mean(axis=1, keepdims=True)
    mixing = C @ W.T @ np.linalg.inv(W @ C @ W.T)
    signs = leading_signs(mixing)
    W = W * signs[:, None]
    coarse = (x @ W.T)[nearest[:, :21]].mean(axis=1)
    return SBSSResult(
        unmixing=W,
        mixing=mixing * signs,
        sources=(given - mean) @ W.T,
        mean=mean,
        diagonalized=(coarse.T @ coarse / n)[None],
        kernels=(),
        pair_counts=np.zeros(0, np.int64),
        n_sweeps=n_steps,
        converged=converged,
        n_samples=len(given),
        method="factor_sbss",
        outliers=outliers,
        metric=metric,
        columns=survey.columns,
        _spread=std if len(W) < p - closed else None,
        _covariance=W @ C @ W.T,
        _options={"n_axes": m},
        **transform_fields(survey.transform),
    )


def _compact_blocks(sites: Array, rows: Integers, count: int) -> list[Integers]:
    """Cut the rows across their longest side, until there are `count` blocks of equal size."""
    if count == 1:
        return [rows]
    rows = rows[np.argsort(sites[rows, np.ptp(sites[rows], axis=0).argmax()], kind="stable")]
    first, second = np.split(rows, [len(rows) * (count // 2) // count])
    return _compact_blocks(sites, first, count // 2) + _compact_blocks(
        sites, second, count - count // 2
    )


def _varimax(loadings: Array) -> Array:
    """Rotate one pair of factors at a time by Kaiser's angle."""
    factors = (loadings / np.linalg.norm(loadings, axis=1, keepdims=True)).T
    R = np.eye(len(factors))
    for _ in range(30):
        largest = 0.0
        for i, j in itertools.combinations(range(len(R)), 2):
            squares = (R[i] @ factors + 1j * R[j] @ factors) ** 2
            angle = float(np.angle(np.sum((squares - squares.mean()) ** 2))) / 4
            cosine, sine = np.cos(angle), np.sin(angle)
            R[[i, j]] = np.array([[cosine, sine], [-sine, cosine]]) @ R[[i, j]]
            largest = max(largest, abs(angle))
        if largest < 0.01:
            break
    return R


def _pham(
    M: Array, w: Array, loadings: Array, level: Array, prior: float
) -> tuple[Array, int, bool]:
    """Take Newton steps B <- (I + E) B on the criterion that cpp/factors/pham.hpp states."""
    B, shifts = _varimax(loadings), np.zeros(loadings.shape[1])
    for count in range(1, 201):
        D = B @ M @ B.T
        variances = np.einsum("kjj->kj", D)
        gradient = np.einsum("k,kij,ki->ij", w, D, 1 / variances)
        curvature = np.einsum("k,kj,ki->ij", w, variances, 1 / variances) + 0.02

        A = loadings @ np.linalg.inv(B)
        pull = prior / len(A) / (0.35**2 + (A - level[:, None] * shifts) ** 2)
        if level.any():
            shifts = np.average(A / level[:, None], axis=0, weights=pull * level[:, None] ** 2)
        A = A - level[:, None] * shifts
        products = A.T @ (pull * A)
        own = products.diagonal()[:, None]
        gradient += own * (B @ B.T) - products
        curvature += own + (A**2).T @ pull

        E = np.zeros_like(B)
        for i, j in itertools.combinations(range(len(B)), 2):
            hessian = [[curvature[i, j], 1], [1, curvature[j, i]]]
            E[i, j], E[j, i] = np.linalg.solve(hessian, [-gradient[i, j], -gradient[j, i]])
        size = float(np.linalg.norm(E))
        B = B + E @ B * min(1, 0.7 / (size or 1))
        B = B / np.linalg.norm(B, axis=1, keepdims=True)
        if size < 0.01:
            return B, count, True
    return B, count, False
