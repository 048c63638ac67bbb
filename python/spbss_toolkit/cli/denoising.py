"""The option --denoise says how much it removed, since too few components also remove the ground.

The noise to compare with is the part of each variable that the others cannot predict. Among many
bands that is close to the truth. Among few variables it is too high, so the warning is cautious.
"""

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import default_threads
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.tables import Table
from spbss_ext._result import SBSSResult, mixing_of, transform_of

from .messages import say

FAR_MORE = 3  # times the noise, in standard deviations


class Denoiser:
    """A call rebuilds rows from a fit's leading components, and keeps count of what that does."""

    def __init__(self, fit: SBSSResult, keep: int) -> None:
        self.fit, self.keep, self.used = fit, keep, np.isfinite(fit.mean)
        p = int(self.used.sum())
        self.n, self.n_negative = 0, 0
        self.sums, self.products = np.zeros(p), np.zeros((p, p))
        self.signed = False  # whether any value that was given is negative

    def __call__(self, table: Table) -> Array:
        fit = self.fit
        sources = fit.transform(table)[:, : self.keep]
        denoised = fit.inverse_transform(sources, self.keep)
        if (complete := ~np.isnan(sources[:, 0])).any():
            rows = transform_of(fit).forward(table)[complete][:, self.used]
            sums, products = core.moments(rows, fit.mean[self.used], None, default_threads())
            self.n += len(rows)
            self.sums += sums
            self.products += products
            self.signed |= bool((table.values < 0).any())
            self.n_negative += int((denoised < 0).any(axis=1).sum())
        return denoised

    def announce(self, noun: str) -> None:
        """Compare what was removed from a typical variable with its noise, on the fit's scale."""
        moments, shift = self.products / max(self.n, 1), self.sums / max(self.n, 1)
        covariance = moments - np.outer(shift, shift)
        varying = covariance.diagonal() > 1e-12 * moments.diagonal()
        if not varying.any():
            return
        mixing = mixing_of(self.fit, np.arange(self.keep))[self.used]
        removal = (np.eye(len(mixing)) - mixing @ self.fit.unmixing[: self.keep, self.used])[
            varying
        ]
        std = np.sqrt(covariance.diagonal()[varying])
        removed = np.sqrt(np.maximum(np.sum(removal @ moments * removal, axis=1), 0)) / std
        text = (
            f"denoising removed {np.median(removed):.1%} of a typical variable's standard deviation"
        )
        if self.n_negative and not self.signed:
            text += f", and left a negative value in {self.n_negative:,} of the {self.n:,} {noun}"
        if self.n <= 2 * len(std):
            say(f"{text}; the {noun} are too few to measure the noise")
            return
        correlation = covariance[np.ix_(varying, varying)] / np.outer(std, std)
        precisions = np.linalg.pinv(correlation, 1e-12, hermitian=True).diagonal()
        noise = np.sqrt(self.n / (self.n - len(std)) / precisions)
        say(f"{text}; its noise is about {np.median(noise):.1%}")
        if (ratio := np.median(removed / noise)) > FAR_MORE:
            warn(
                f"denoising removed {ratio:.1f} times as much as the noise, so real detail is "
                "lost; keep more components, and for slight noise fit them with --pca",
                DataWarning,
            )
