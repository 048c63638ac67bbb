"""Likelihood equations that allow for noise which was added after the mixing, as an assay's is.

Such noise is white in space, but correlated between the sources, with some covariance N. That
biases the usual equations, however many sites there are. Let P_s = L_s' psi_s(L_s z_s) be the
gradient of source s's negative log-likelihood in its own values, and H_s the Jacobian of P_s. To
first order in N, Stein's lemma gives at the true unmixing

    E[P_s' z_t] = N[s, t] tr(H_s)    and    E[P_s' P_t] = N[s, t] tr(H_s H_t).

So each pair of sources gets one more unknown, N[s, t], and one more equation. The part of the third
equation that the first two do not explain is the efficient score

    U[s, t] = P_s' P_t - k[s, t] P_s' z_t - k[t, s] P_t' z_s,

whose mean is N[s, t] times a known slope, even a little away from the true unmixing.

Estimating N costs precision, and in clean images a few shared edges can pass for noise. Two things
guard against that. The variance of U is measured from blocks of sites, so that evidence from one
place counts for little. And the estimates are shrunk towards 0 by a prior whose width all pairs
choose together, which is 0 unless they clearly call for more (empirical Bayes).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array

from .adaptive import MIN_GAIN, Equations, SourceModel, for_core, prior_gradient, prior_weight
from .filters import Patch
from .newton import Solution, newton_step, normalised, separable

N_BLOCKS, MIN_BLOCK_SITES = 32, 16
PROBE_ENTRIES = 2**16  # of the random signs from which traces are estimated
WIDEST = 0.5  # the greatest width of the prior, as the variance of N over the most that N^2 can be
PRIOR_WIDTHS = np.geomspace(1e-3, WIDEST, 20)
NOISE_EVIDENCE = 2.0  # the gain in log-likelihood that a width above 0 must show
PLAUSIBLE_WIDTH = 0.1  # for innovations that are all noise, whose correlation is about 0.3
MAX_STEPS = 40
WIDTH_STEPS = 3  # after which the prior's width is held, so that it cannot alternate


@dataclass(frozen=True)
class NoiseEquations:
    """The three equations of each pair, at some sources. Matrices are (r, r)."""

    sums: Array  # P_s' z_t
    curvature: Array  # of the two usual equations, summed over the sites
    traces: Array  # tr(H_s) in row s
    coefficients: Array  # k, which is also how far E[s, t] moves with N[s, t]
    estimates: Array  # of N: each is U divided by its slope
    variances: Array  # of those estimates
    limits: Array  # the most that the square of each N can be
    width: float  # of the prior, which is 0 if there is no sign of noise
    evidence: float  # the gain in log-likelihood from the likeliest width

    @classmethod
    def at(
        cls,
        patch: Patch,
        choices: Sequence[SourceModel],
        sources: Array,
        *,
        width: float | None = None,
        probes: Array | None = None,
    ) -> "NoiseEquations":
        """Evaluate them for values on the patch's rows. By default the data choose the `width`.

        Traces are means of v' H v over the columns v of `probes`, which is Hutchinson's estimator.
        """
        n, r = patch.n, len(choices)
        if probes is None:
            count = int(np.clip(PROBE_ENTRIES // n, 2, 64))
            probes = 2.0 * np.random.default_rng(0).integers(2, size=(len(sources), count)) - 1
        n_blocks = int(np.clip(n // MIN_BLOCK_SITES, 2, N_BLOCKS))
        usual = Equations.at(patch, choices, sources, n_blocks=n_blocks)
        starts, curvature, block_sums = usual.starts, usual.curvature, usual.block_sums
        gradients, responses = core.score_responses(
            sources, **for_core(patch, choices), probes=probes
        )
        responses = responses.reshape(r, -1)
        traces = (responses @ probes.ravel() / probes.shape[1])[:, None]
        products = responses @ responses.T / probes.shape[1]

        # Eliminate E[s, t] and E[t, s], whose block of the Hessian is [[a_st, n], [n, a_ts]].
        usable = separable(curvature / n, n)
        np.fill_diagonal(usable, False)
        determinants = np.where(usable, curvature * curvature.T - n**2, np.inf)
        k = (curvature.T * traces - n * traces.T) / determinants
        slopes = products - k * traces - (k * traces).T
        usable &= (slopes > 0) & (products > 0) & (traces > 0) & (traces.T > 0)
        slopes = np.where(usable, slopes, 1)

        blocks = np.split(gradients[:, patch.columns[:, -1]], starts[1:], axis=1)
        explained = k * block_sums
        terms = np.array([P @ P.T for P in blocks]) - explained - explained.swapaxes(1, 2)
        estimates = terms.sum(axis=0) / slopes
        variances = np.maximum(slopes, len(terms) * terms.var(axis=0)) / slopes**2
        # A source's noise variance is at most about n / tr(H_s), and that bounds the covariances.
        limits = np.where(usable, n**2 / np.where(usable, traces * traces.T, 1), 0)
        pairs = np.triu(usable)
        likeliest, evidence = _prior_width(estimates[pairs], variances[pairs], limits[pairs])
        if width is None:
            width = likeliest if evidence > NOISE_EVIDENCE else 0.0
        return cls(usual.sums, curvature, traces, k, estimates, variances, limits, width, evidence)

    def _shrinkage(self, width: Array | float) -> Array:
        """Return the share of each estimate that is believed, under a prior of this width."""
        return width * self.limits / (self.variances + width * self.limits)

    def bias(self) -> Array:
        """Return the part of the `sums` that is put down to noise."""
        return self._shrinkage(self.width) * self.estimates * self.traces

    def added_variances(self, nugget_shares: Array) -> Array:
        """Return the mean square of the error in each E[s, t] that comes from not knowing N.

        Noise that is too weak to be detected still biases the fit. So N is here given as wide a
        prior as the nuggets make plausible, from their shares of the sources' innovations.
        """
        plausible = PLAUSIBLE_WIDTH * np.maximum.outer(nugget_shares, nugget_shares)
        believed = self._shrinkage(np.maximum(self.width, plausible))
        missed = (believed - self._shrinkage(self.width)) * self.estimates
        return self.coefficients**2 * (missed**2 + believed * self.variances)


def _prior_width(estimates: Array, variances: Array, limits: Array) -> tuple[float, float]:
    """Return the likeliest w if each N is normal with the variance w * limit, and its gain on 0."""
    inflation = 1 + np.r_[0, PRIOR_WIDTHS][:, None] * limits / variances
    none, *costs = np.sum(np.log(inflation) + estimates**2 / variances / inflation, axis=1) / 2
    return float(PRIOR_WIDTHS[np.argmin(costs)]), float(none - min(costs))


def solve_with_noise(
    patch: Patch,
    choices: Sequence[SourceModel],
    white: Array,
    start: Solution,
    anchor: Array,
    width: float | None = None,
) -> Solution | None:
    """Solve all three equations from a solution on, or return None if they show no noise.

    The prior about the `anchor` is that of `descend`, and by default the data choose the `width` of
    that for N. If the steps do not settle, they may have wandered anywhere, so the start is
    returned as not converged.
    """
    B, n, weight = start.B, patch.n, prior_weight(len(anchor))
    damping, last_step = 1.0, np.zeros_like(B)
    for count in range(MAX_STEPS):
        equations = NoiseEquations.at(patch, choices, white @ B.T, width=width)
        if equations.width == 0:
            return None
        if count == WIDTH_STEPS:
            width = equations.width
        bias = equations.bias() / n
        residuals = (equations.sums + weight * prior_gradient(B, anchor)) / n - bias
        step = newton_step(residuals, (equations.curvature + weight) / n, start.separated, n)
        # There is no cost function to search along, so a step that reverses the last one is cut.
        damping = damping / 2 if np.sum(step * last_step) < 0 else min(1.0, 1.25 * damping)
        B, last_step = normalised(B + damping * step @ B), step
        if damping * n * abs(np.sum(step * residuals)) / 2 < MIN_GAIN * len(B):
            return Solution(B, start.separated, bias=bias)
    return replace(start, converged=False)
