"""The toolkit's published methods, as the papers write them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data, Integers
from spbss_ext._kernels import Kernels, parse_kernels
from spbss_ext._result import SBSSResult
from spbss_ext.reference import (
    AllPairs,
    inverse_root,
    jd_sbss,
    kernel_objects,
    separate,
)

from ..estimators.nonstationary import grid_cells
from ..estimators.white_noise import NoiseTest
from ..fields.matern import Matern


@public("spbss_ext.reference")
def robust_sbss(
    coords: Data, X: Data, kernels: Kernels = "auto", *, radial: str = "winsor", **where: Any
) -> SBSSResult:
    """Separate robustly, for data with no row at the centre.

    Args:
        coords, X, kernels, radial: as for `spbss_ext.robust_sbss`.
        **where: any of ``metric``, ``time`` and ``groups``, likewise.

    Returns:
        An `~spbss_ext.SBSSResult`.
    """
    from scipy.stats import chi2

    data = AllPairs.of(coords, X, **where)
    x = data.values
    n, p = x.shape
    mean, W = x.mean(axis=0), inverse_root(np.atleast_2d(np.cov(x.T)))
    for _ in range(1000):  # the fixed-point iteration of Hettmansperger and Randles
        y = (x - mean) @ W.T
        norms = np.linalg.norm(y, axis=1, keepdims=True)
        mean = np.sum(x / norms, axis=0) / np.sum(1 / norms)
        W = inverse_root(p * (y / norms).T @ (y / norms) / n) @ W
    W = W * np.sqrt(chi2.median(p)) / np.median(norms)
    y = (x - mean) @ W.T
    norms = np.linalg.norm(y, axis=1, keepdims=True)
    winsor = np.minimum(1, np.sort(norms, axis=0)[(n + p + 1) // 2 - 1] / norms)
    y = y * {"sign": 1 / norms, "winsor": winsor, "qwinsor": winsor**2}[radial]
    chosen = kernel_objects(coords, X, kernels, **where)
    matrices, counts = data.scatter(chosen, y, "normalized")
    return separate(x, mean, W, matrices, chosen, counts, "normalized", method="robust_sbss")


@public("spbss_ext.reference")
def nonstationary_sbss(
    coords: Data, X: Data, blocks: Data, *, variant: str = "jd", kernels: Kernels = "auto"
) -> SBSSResult:
    """Separate by the variances in blocks.

    Args:
        coords, X, blocks, variant, kernels: as for `spbss_ext.nonstationary_sbss`.

    Returns:
        An `~spbss_ext.SBSSResult`.
    """
    data = AllPairs.of(coords, X)
    sites, x = data.sites, data.values
    labels = np.asarray(blocks) if len(blocks) == len(x) else grid_cells(sites, list(blocks))
    members, mean = [labels == label for label in np.unique(labels)], x.mean(axis=0)
    chosen = kernel_objects(coords, X, kernels) if variant == "sjd" else ()
    within = replace(data, groups=labels)
    matrices: list[Any]
    if variant == "sd":
        W = inverse_root(np.cov(x[members[0]].T))
        matrices = [W @ np.cov(x[members[1]].T) @ W]
    else:
        W, matrices = inverse_root(np.cov(x.T, bias=True)), []
        for rows in members:
            y = (x[rows] - mean) @ W
            matrices.append(y.T @ y / (len(y) - 1))
            y = y - y.mean(axis=0)
            for kernel in chosen:
                M = y.T @ within.weights(kernel)[rows][:, rows] @ y / len(y)
                matrices.append((M + M.T) / 2)
    counts = within.scatter(chosen, x, "covariance")[1]
    return separate(
        x, mean, W, np.array(matrices), chosen, counts, "covariance", method="nonstationary_sbss"
    )


@public("spbss_ext.reference")
def noise_test(coords: Data, X: Data, kernels: Kernels, n_signals: int, **where: Any) -> NoiseTest:
    """Test for white noise, with the asymptotic p-value.

    Args:
        coords, X, kernels, n_signals: as for `spbss_ext.noise_test`.
        **where: any of ``metric``, ``time`` and ``groups``, likewise.

    Returns:
        A `~spbss_ext.NoiseTest`.
    """
    from scipy.stats import chi2

    fit = jd_sbss(coords, X, kernels, scatter="normalized", **where)
    noise = np.argsort(-fit.pseudo_eigenvalues)[n_signals:]
    statistic = (
        fit.n_samples / 2 * sum(np.sum(D[np.ix_(noise, noise)] ** 2) for D in fit.diagonalized)
    )
    df = len(fit.kernels) * len(noise) * (len(noise) + 1) // 2
    return NoiseTest(statistic, df, chi2.sf(statistic, df), n_signals, "asymptotic", fit)


def _plane_rotation(degrees: float, i: int, j: int) -> Array:
    """Return the 3 x 3 map to axes that are rotated in one plane, from axis i towards axis j."""
    matrix, cos, sin = np.eye(3), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix[np.ix_([i, j], [i, j])] = [[cos, sin], [-sin, cos]]
    return matrix


def distances(model: Matern, a: Array, b: Array) -> Array:
    """Return the distances between two sets of points, in the units of the model's major axis."""
    lags = a[:, None] - b[None]
    if model.ratios and model.angles:
        azimuth, dip, roll = [*model.angles, 0, 0][:3]
        d = len(model.ratios) + 1
        rotation = (
            _plane_rotation(roll, 1, 2)
            @ _plane_rotation(dip, 0, 2)
            @ _plane_rotation(90 - azimuth, 0, 1)
        )
        lags = lags @ rotation[:d, :d].T / [1, *model.ratios]
    return np.linalg.norm(lags, axis=2)


@public("spbss_ext.reference")
def cokriging(
    coords: Data, X: Data, at: Data, mixing: Data, models: Sequence[Matern], *, noise: bool = True
) -> tuple[Array, Array]:
    """Predict variables whose covariance is the sum over sources of ``outer(a, a) * model(h)``.

    Args:
        coords: (n, d) distinct sites.
        X: (n, p) values, with NaN where a cell was not measured. Each column has an unknown mean.
        at: (m, d) locations.
        mixing: (p, p), with a column ``a`` for each source.
        models: the `Matern` of each source.
        noise: whether the nugget is part of what is predicted.

    Returns:
        The (m, p) predictions, and the (m, p, p) covariances of their errors.
    """
    sites, values, targets, A = (np.asarray(array, np.float64) for array in (coords, X, at, mixing))
    (m, _), p = targets.shape, len(A)

    def covariance(a: Array, b: Array, nugget: bool) -> Array:
        total = np.zeros((len(a) * p, len(b) * p))
        for loading, model in zip(A.T, models, strict=True):
            h = distances(model, a, b)
            K = model(h) if nugget else model(h) - model.nugget * (h == 0)
            total += np.kron(K, np.outer(loading, loading))
        return total

    # The system of ordinary cokriging, with a row for each measured cell, is
    #
    #     [ C   D ] [ weights     ]   [ c ]    C: the covariances among the measured cells
    #     [ D'  0 ] [ multipliers ] = [ I ]    c: their covariances with a target's variables
    #
    # D marks each cell's variable. The rows of D' constrain the prediction to be unbiased
    # whatever the means, and the multipliers are their Lagrange multipliers.
    measured = np.isfinite(values).ravel()
    mean_design = np.tile(np.eye(p), (len(sites), 1))[measured]
    data_covariance = covariance(sites, sites, True)[np.ix_(measured, measured)]
    system = np.block([[data_covariance, mean_design], [mean_design.T, np.zeros((p, p))]])
    right_sides = np.vstack([covariance(sites, targets, noise)[measured], np.tile(np.eye(p), m)])
    weights = np.linalg.solve(system, right_sides)
    explained = np.einsum("cij,cik->ijk", weights.reshape(-1, m, p), right_sides.reshape(-1, m, p))
    means = values.ravel()[measured] @ weights[:-p]
    return means.reshape(m, p), covariance(targets[:1], targets[:1], noise) - explained


def _whitening_filter(sites: Array, h: Array, model: Matern, intrinsic: bool) -> Array:
    """Return the triangular L of Vecchia's approximation, for which L z is nearly white noise.

    Row i gives the innovation at site i: the standardised error of kriging it from its 12 nearest
    earlier sites, by the distances `h`. The kriging is ordinary if `intrinsic`, and otherwise
    simple.
    """
    K, L = model(distances(model, sites, sites)), np.zeros_like(h)
    for i in range(len(h)):
        near = np.argsort(h[i, :i], kind="stable")[:12]
        inverse = np.linalg.inv(K[np.ix_(near, near)])
        weights = inverse @ K[near, i]
        variance = model.variance - weights @ K[near, i]
        if intrinsic:  # a missing neighbour counts as a remote one whose value is 0
            multiplier = (1 - weights.sum()) / (inverse.sum() + (12 - len(near)) / model.variance)
            variance += multiplier * (1 - weights.sum())
            weights += multiplier * inverse.sum(axis=1)
        L[i, near], L[i, i] = -weights / np.sqrt(variance), 1 / np.sqrt(variance)
    return L


def _scores(innovations: Array, nearest: Integers, dof: float, local_share: float) -> Array:
    """Return the derivative of the negative log-density at each innovation, up to a factor.

    The density is Student's with `dof` degrees of freedom. Its scale at a site blends the mean
    absolute innovation of all sites with that of the `nearest` ones.
    """
    scale = (1 - local_share) * np.abs(innovations).mean() + local_share * np.abs(innovations)[
        nearest
    ].mean(axis=1)
    if dof == np.inf:
        return innovations / scale**2
    squares = (innovations / scale) ** 2
    variance = np.abs(innovations / scale).mean() ** 2
    for _ in range(4):
        variance = np.average(squares, weights=1 / (dof * variance + squares))
    return innovations / (dof * variance * scale**2 + innovations**2)


@public("spbss_ext.reference")
def refine(
    coords: Data,
    sources: Data,
    models: Sequence[Matern],
    *,
    laws: Sequence[tuple[float, float]] | None = None,
    intrinsic: bool = False,
    noise: bool = False,
) -> Array:
    """Solve the equations of refinement, for filters and distributions that are given.

    Args:
        coords: (n, d) distinct sites. Each is predicted from those in the rows before it.
        sources: (n, p) centred estimates to start from.
        models: the model behind each source's filter.
        laws: for each source, Student's degrees of freedom (``inf`` for the Gaussian) and the
            share of the scale that comes from the eight nearest innovations. Without them the
            equations are those of ``refine="gaussian"``, about the best constant means.
        intrinsic: whether the filters are those of ordinary kriging, and not of simple kriging.
        noise: whether to allow for noise after the mixing, whose covariance N between two sources
            then has an equation of its own. ``refine=True`` also shrinks N towards 0.

    Returns:
        The (p, p) matrix, near the identity, whose rows combine `sources` into the solution.
    """
    from scipy.optimize import root

    sites, Z = np.asarray(coords, dtype=np.float64), np.asarray(sources, dtype=np.float64)
    h = np.linalg.norm(sites[:, None] - sites[None], axis=2)
    nearest = np.argsort(h, axis=1, kind="stable")[:, 1:9]
    filters = [_whitening_filter(sites, h, model, intrinsic) for model in models]
    filtered = []
    for L in filters:
        ones = L.sum(axis=1)
        filtered.append(L @ (Z if laws or noise else Z - ones @ L @ Z / (ones @ ones)))
    off_diagonal = ~np.eye(len(models), dtype=bool)

    def matrix(entries: Array) -> Array:
        B = np.eye(len(models))
        B[off_diagonal] = entries
        return B

    def scores(s: int, e: Array) -> Array:
        return _scores(e, nearest, *laws[s]) if laws else e

    def jacobian(s: int, e: Array) -> Array:
        """Return H, the Jacobian of L' scores(L z) in z, by central differences."""
        steps = 1e-6 * np.eye(len(e))
        changes = np.transpose([scores(s, e + step) - scores(s, e - step) for step in steps])
        return filters[s].T @ changes @ filters[s] / 2e-6

    def equations(entries: Array) -> Array:
        """Return how each source's scores covary with the other sources under its filter."""
        E = [innovations @ matrix(entries).T for innovations in filtered]
        psi = [scores(s, each[:, s]) for s, each in enumerate(E)]
        g = np.array([own @ each for own, each in zip(psi, E, strict=True)])
        bias = np.zeros_like(g)
        if noise:  # by Stein's lemma, E[P_s' P_t] = N tr(H_s H_t) and E[g_st] = N tr(H_s)
            P = np.array([L.T @ own for L, own in zip(filters, psi, strict=True)])
            H = np.array([jacobian(s, each[:, s]) for s, each in enumerate(E)])
            bias = P @ P.T / np.einsum("sij,tij->st", H, H) * np.einsum("sii->s", H)[:, None]
        return ((g - bias) / g.diagonal()[:, None])[off_diagonal]

    return matrix(root(equations, np.zeros(off_diagonal.sum()), tol=1e-8 if noise else 1e-12).x)


@dataclass(frozen=True, eq=False)
class Theory:
    """What `asymptotics` returns. It pickles under its public module."""

    __module__ = "spbss_ext.reference"

    diagonals: Array
    scatter_covariance: Array
    unmixing_covariance: Array
    mdi_weights: Array
    expected_mdi: float


def _scatter_covariance(R: Array, matrices: list[Array], p: int) -> Array:
    """Return V of section A.2, the covariance of the scatter matrices for these kernel weights.

    Its entries are 2 tr(R T[a] R T[b]) / n, where R is the covariance matrix of all np values, and
    T[a] is the quadratic form that gives entry a of the scatter matrices.
    """
    e = np.eye(p)
    RT = np.array(
        [
            R @ np.kron((F + F.T) / 2, (np.outer(e[s], e[t]) + np.outer(e[t], e[s])) / 2)
            for F in matrices
            for s, t in itertools.product(range(p), repeat=2)
        ]
    )
    return 2 * np.einsum("aij,bji->ab", RT, RT) / (len(R) / p)


def _jacobian(D: Array) -> Array:
    """Return G of section A.4, the derivative of the unmixing matrix by the scatter matrices.

    D holds the (k, p) expected diagonals. For one kernel, the eigenvalues' rows of section A.3
    follow.
    """
    k, p = D.shape
    i, j = np.divmod(np.arange(p * p), p)
    gaps = D[:, i] - D[:, j]
    A0 = np.diag(np.where(i == j, -0.5, -np.sum(gaps * D[:, i], axis=0)))
    B = np.diag(1 / np.where(i == j, 1, np.sum(gaps**2, axis=0)))
    G = B @ np.hstack([A0, *map(np.diag, gaps)])
    diagonal_entries = np.eye(p * p)[i == j]
    return (
        G
        if k > 1
        else np.vstack([G, np.hstack([-D[0][:, None] * diagonal_entries, diagonal_entries])])
    )


@public("spbss_ext.reference")
def asymptotics(
    coords: Data, models: Iterable[Matern], kernels: Kernels, *, mixing: Data = None
) -> Theory:
    """Work out the theory with np x np matrices, for some dozens of distinct locations.

    Args:
        coords, models, kernels, mixing: as for `spbss_ext.asymptotics`.

    Returns:
        An object with the ``diagonals``, ``scatter_covariance``, ``unmixing_covariance``,
        ``mdi_weights`` and ``expected_mdi`` of `~spbss_ext.Asymptotics`.
    """
    data = AllPairs.of(coords, np.zeros(len(coords)))
    sites, fields = data.sites, list(models)
    n, p = len(sites), len(fields)
    omega = np.eye(p) if mixing is None else np.asarray(mixing, dtype=np.float64)
    K = [model(distances(model, sites, sites)) / model.variance for model in fields]
    F = [data.weights(kernel) for kernel in parse_kernels(kernels)]
    D = np.array([[np.sum(f * covariance) / n for covariance in K] for f in F])

    # The covariance matrices of all the sources' values, and of all the variables' (section A.1).
    Rz = np.sum(
        [np.kron(covariance, np.diag(e)) for covariance, e in zip(K, np.eye(p), strict=True)],
        axis=0,
    )
    R = np.kron(np.eye(n), omega) @ Rz @ np.kron(np.eye(n), omega).T
    # The delta method: F = M G V G' M', as in sections A.3 and A.4.
    G = _jacobian(D)
    sigma = G @ _scatter_covariance(Rz, [np.eye(n), *F], p) @ G.T
    M = np.eye(len(G))
    M[: p * p, : p * p] = np.kron(np.eye(p), np.linalg.inv(omega).T)
    off_diagonal = np.flatnonzero(1 - np.eye(p))
    deltas = np.linalg.eigvalsh(sigma[np.ix_(off_diagonal, off_diagonal)])[::-1]
    return Theory(
        D, _scatter_covariance(R, [*F, np.eye(n)], p), M @ sigma @ M.T, deltas, float(deltas.sum())
    )
