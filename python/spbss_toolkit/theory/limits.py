"""Identifiability and the limiting distributions: Propositions 1 to 7 of Bachoc and others (2020).

The estimate is a smooth function of the scatter matrices, so its limiting covariance follows from
theirs (`traces`) by the delta method. To first order it is (I + E) inv(mixing), where E[s, t] is
the cross-talk of source t into the estimate of source s, and E[s, s] is an error of scale. E[s, t]
is correlated only with E[t, s]. So the code works with 2 x 2 blocks, where the paper's appendix,
and `spbss_ext.reference` with it, multiplies matrices of p^2 rows.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import listing, whole_number
from spbss_ext._base.pickling import PublicClass, public
from spbss_ext._base.runtime import Runtime, cached_property
from spbss_ext._base.types import Array, Data, Metric
from spbss_ext._input.arrays import as_matrix
from spbss_ext._kernels import Kernel, Kernels, is_auto, parse_kernels
from spbss_ext._points.sites import Sites

from ..fields.matern import Matern, as_models, by_headings
from .traces import check_theory_size, kernel_matrices, scatter_moments


@dataclass(frozen=True, repr=False, eq=False)
class Asymptotics(metaclass=PublicClass):
    """What `asymptotics` returns: how well some kernels separate given Gaussian fields.

    Sources keep the order of the models. Matrices are vectorised by rows, and every covariance is
    that of sqrt(n) times the error.

    Attributes:
        kernels: the k kernels.
        mixing: (p, p).
    """

    kernels: tuple[Kernel, ...]
    mixing: Array
    _means: Array  # this and the next are the fields of `ScatterMoments`
    _covariances: Array

    def __repr__(self) -> str:
        verdict = f"expected_mdi={self.expected_mdi:.6g}"
        if not self.identifiable:
            verdict = f"cannot separate sources {listing(self.inseparable)}"
        return f"Asymptotics(kernels=[{listing(self.kernels, 6)}], {verdict})"

    def subset(self, positions: Sequence[int]) -> "Asymptotics":
        """Take the theory for some of the kernels, at no further cost.

        Args:
            positions: their places in `kernels`, from 0.

        Returns:
            An `Asymptotics`.
        """
        last = len(self.kernels) - 1
        chosen = [whole_number("each position", i, 0, last) for i in positions]
        if not chosen:
            raise ValueError("positions is empty; choose at least one kernel")
        rows = [0, *(i + 1 for i in chosen)]
        return replace(
            self,
            kernels=tuple(self.kernels[i] for i in chosen),
            _means=self._means[rows],
            _covariances=self._covariances[:, :, rows][..., rows],
        )

    @property
    def diagonals(self) -> Array:
        """The (k, p) diagonals of the kernels' expected matrices for the sources."""
        return self._means[1:]

    @cached_property
    def inseparable(self) -> tuple[tuple[int, int], ...]:
        """The pairs of sources whose diagonals agree for every kernel."""
        values = self.diagonals
        gaps = np.abs(values[:, :, None] - values[:, None])
        rounding = 1e-12 * np.maximum(np.abs(values).max(axis=1), 1)[:, None, None]
        return tuple(
            (int(s), int(t)) for s, t in np.argwhere(np.triu((gaps <= rounding).all(0), 1))
        )

    @property
    def identifiable(self) -> bool:
        """Whether the kernels tell every pair of sources apart."""
        return not self.inseparable

    @cached_property
    def scatter_covariance(self) -> Array:
        """The covariance of the matrices of X, each kernel's in turn and last that of X itself."""
        # V of Proposition 3 and section A.2. Each matrix of X is A M A', for M of the sources.
        (p, _, k, _), A = self._covariances.shape, self.mixing
        outer = np.einsum("as,bt->stab", A, A)
        symmetrised = (outer + outer.swapaxes(0, 1)) * (1 - np.eye(p) / 2)[..., None, None]
        covariance_last = np.roll(self._covariances, -1, axis=(2, 3))
        V = np.einsum("stlm,stab,stcd->labmcd", covariance_last, outer, symmetrised, optimize=True)
        return V.reshape(k * p * p, k * p * p)

    @cached_property
    def _influence(self) -> Array:
        """The (p, p, k + 1) derivatives of E[s, t] by entry (s, t) of each scatter matrix.

        They are the non-zero entries of G in section A.4. With D the `diagonals`, and the gaps g[l]
        = D[l, s] - D[l, t], the derivative is g[l] / |g|^2 for kernel l. For the covariance, which
        comes first, it is -sum(g[l] D[l, s]) / |g|^2, or -1/2 where s = t.
        """
        values = self.diagonals.T
        gaps = values[:, None] - values[None]
        identity = np.eye(len(values))
        squares = np.sum(gaps**2, axis=2, keepdims=True)
        gaps /= np.where(squares > 1e-200, squares, 1)
        by_covariance = -np.einsum("stl,sl->st", gaps, values) - identity / 2
        return np.concatenate([by_covariance[..., None], gaps], axis=2)

    def _error_moments(self) -> tuple[Array, Array]:
        """Return n times the variance of E[s, t], and n times its covariance with E[t, s].

        Both are (p, p). The variance is infinite for a pair that the kernels cannot separate.
        """
        gradients, T = self._influence, self._covariances
        variances = np.einsum("stl,stlm,stm->st", gradients, T, gradients)
        for s, t in self.inseparable:
            variances[s, t] = variances[t, s] = np.inf
        return variances, np.einsum("stl,stlm,tsm->st", gradients, T, gradients)

    def _require_identifiable(self) -> None:
        if not self.identifiable:
            raise ValueError(
                f"the kernels cannot separate the sources {listing(self.inseparable)}, so there is "
                "no limiting distribution; add kernels at distances where their covariances differ"
            )

    @cached_property
    def unmixing_covariance(self) -> Array:
        """The covariance of the unmixing matrix, followed for one kernel by the eigenvalues."""
        self._require_identifiable()
        (variances, cross_covariances), W = self._error_moments(), np.linalg.inv(self.mixing)
        p = len(W)
        identity = np.eye(p)
        # F_k of Proposition 7 and section A.4 is the covariance of E W. Its first term lies within
        # a row of the unmixing matrix, and its second between two rows.
        F = np.einsum("su,st,ta,tb->saub", identity, variances, W, W, optimize=True)
        F = (F + np.einsum("su,ua,sb->saub", cross_covariances * (1 - identity), W, W)).reshape(
            p * p, p * p
        )
        if len(self.kernels) > 1:
            return F

        # F_1 of Proposition 4 and section A.3 adds the eigenvalues M(f)[s, s] / M(f_0)[s, s].
        T, gradients = (
            np.einsum("sslm->slm", self._covariances),
            np.c_[-self.diagonals[0], np.ones(p)],
        )
        scale_with_eigenvalue = -np.einsum("sm,sm->s", T[:, 0], gradients) / 2
        cross_block = np.einsum("su,s,sa->sau", identity, scale_with_eigenvalue, W).reshape(
            p * p, p
        )
        eigenvalue_block = np.diag(np.einsum("sl,slm,sm->s", gradients, T, gradients))
        return np.block([[F, cross_block], [cross_block.T, eigenvalue_block]])

    @cached_property
    def mdi_weights(self) -> Array:
        """The p (p - 1) weights, descending, of the chi-squares that n (p - 1) MDI^2 tends to."""
        self._require_identifiable()
        (variances, cross_covariances), (s, t) = (
            self._error_moments(),
            np.triu_indices(len(self.mixing), 1),
        )
        # The index tends to the sum of the squared off-diagonal E, so the weights are the
        # eigenvalues of the covariance matrix of each pair (E[s, t], E[t, s]).
        blocks = np.array(
            [[variances[s, t], cross_covariances[s, t]], [cross_covariances[s, t], variances[t, s]]]
        )
        return np.sort(np.maximum(np.linalg.eigvalsh(blocks.T), 0), axis=None)[::-1]

    @property
    def expected_mdi(self) -> float:
        """The limit of the mean of n (p - 1) MDI^2; infinite unless `identifiable`."""
        return float(self.mdi_weights.sum()) if self.identifiable else math.inf


@public()
def asymptotics(
    coords: Data,
    models: Iterable[Matern],
    kernels: Kernels,
    *,
    mixing: Data = None,
    metric: Metric = "euclidean",
    n_threads: int | None = None,
) -> Asymptotics:
    """Work out how accurate `jd_sbss` is in large samples, for sources with known models.

    It holds p matrices of n x n, so it suits some thousands of locations.

    Args:
        coords, kernels, metric, n_threads: as for `jd_sbss`.
        models: a `Matern` for each source. They are scaled to variance 1.
        mixing: (p, p); by default the identity.

    Returns:
        An `Asymptotics`.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 15, (200, 2))
        >>> sb.asymptotics(coords, [sb.Matern(2, 1), sb.Matern(2, 1)], "ring:1:2").inseparable
        ((0, 1),)
    """
    sites, fields = Sites.of(coords, metric, Runtime.of(n_threads)), as_models(models)
    fields = by_headings(fields, sites.space.names)
    chosen = tuple(sites.auto_kernels()) if is_auto(kernels) else parse_kernels(kernels)
    p = len(fields)
    A = np.eye(p) if mixing is None else as_matrix("mixing", mixing).copy()
    sizes = np.abs(A).max(axis=1, keepdims=True)
    if A.shape != (p, p) or not sizes.all() or np.linalg.matrix_rank(A / sizes) < p:
        raise ValueError(f"mixing of shape {A.shape} must be an invertible {p} x {p} matrix")
    check_theory_size(p, len(sites.points))
    matrices = kernel_matrices(sites, chosen, "covariance")
    moments = scatter_moments(sites, fields, matrices)
    return Asymptotics(chosen, A, moments.means, moments.covariances)
