"""How well the components of two halves agree: one at a time, and as subspaces."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.runtime import cached_property, quantile
from spbss_ext._base.types import Array, Integers
from spbss_ext._steps.whitening import square_roots

STABLE = 0.9  # the agreement above which a component or a subspace holds


@dataclass(frozen=True)
class Split:
    """The correlations, over all rows, of a fit's components and those of two halves.

    The matrix has the fit's r components first, and then those of each half.
    """

    correlations: Array
    r: int
    halves: tuple[Integers, Integers]  # where the components of each half stand in it

    @classmethod
    def of(cls, whole: Array, first: Array, second: Array, weights: Array) -> "Split":
        """Compare three sets of sources at the same weighted rows. A half may have none."""
        rows = np.hstack([whole, first, second])
        rows = (rows - np.average(rows, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
        lengths = np.linalg.norm(rows, axis=0)
        rows /= np.where(lengths > 0, lengths, 1)
        r, end = whole.shape[1], whole.shape[1] + first.shape[1]
        return cls(rows.T @ rows, r, (np.arange(r, end), np.arange(end, rows.shape[1])))

    @cached_property
    def partners(self) -> Integers:
        """For each half, the component that is matched to each of the fit's, or -1."""
        from scipy.optimize import linear_sum_assignment

        partners = np.full((2, self.r), -1)
        for row, half in zip(partners, self.halves, strict=True):
            own, theirs = linear_sum_assignment(self.correlations[: self.r, half] ** 2, True)
            row[own] = half[theirs]
        return partners

    def agreement(self, components: Sequence[int]) -> float:
        """Return the least canonical correlation between these components in any two fits.

        For one component that is |r|. The halves differ most as a rule, but the whole fit is
        compared too: halves that agree say nothing of a fit that went astray.
        """
        sets = [np.array(components), *self.partners[:, components]]
        if any((each < 0).any() for each in sets):
            return 0.0
        if len(components) == 1:
            a, b, c = np.ravel(sets)
            return min(1.0, float(np.abs(self.correlations[[a, a, b], [b, c, c]]).min()))
        try:
            roots = [square_roots(self.correlations[np.ix_(each, each)])[0] for each in sets]
        except np.linalg.LinAlgError:
            return 0.0
        products = (
            roots[i] @ self.correlations[np.ix_(sets[i], sets[j])] @ roots[j]
            for i, j in itertools.combinations(range(3), 2)
        )
        return min(1.0, *(float(np.linalg.svd(each, compute_uv=False)[-1]) for each in products))

    def confusion(self) -> Array:
        """Return the share of each component's partners that is made of each other component."""
        inverse = np.linalg.pinv(self.correlations[: self.r, : self.r], 1e-10, hermitian=True)
        squares = (self.correlations[self.partners, : self.r] @ inverse) ** 2
        squares[self.partners < 0] = 0
        return np.mean(squares / np.maximum(squares.sum(axis=2, keepdims=True), 1e-300), axis=0)


def score(splits: Sequence[Split], component: int) -> float:
    """Return a component's mean agreement.

    The median, or a mean on Fisher's z scale, would pass more of the sound components. But matching
    brings even an arbitrary pair within 45 degrees, and those would pass such a pair half the time.
    """
    return float(np.mean([split.agreement([component]) for split in splits]))


def _holds(splits: Sequence[Split], components: Sequence[int]) -> bool:
    """A subspace is the best of many that were tried, so it must agree in three splits of four."""
    agreements: list[float] = []
    for split in splits:
        agreements.append(split.agreement(components))
        if sum(each <= STABLE for each in agreements) > len(splits) / 4 + 1:
            return False  # whatever the other splits say
    return bool(quantile(np.array(agreements), 0.25) > STABLE)


def stable_subspaces(splits: Sequence[Split], scores: Array, rank: int) -> list[tuple[int, ...]]:
    """Return sets of unstable components whose span holds.

    The sets that are most confused with each other are joined, until each holds or one is left.
    A set of all `rank` components that the data have always holds, and is not reported.
    """
    confusion = np.mean([split.confusion() for split in splits], axis=0)
    unsettled = [[int(j)] for j in np.flatnonzero(scores <= STABLE)]
    subspaces = []
    while len(unsettled) > 1:
        members = np.array([np.isin(np.arange(len(scores)), each) for each in unsettled], float)
        sizes = members.sum(axis=1)
        links = members @ (confusion + confusion.T) @ members.T / np.minimum.outer(sizes, sizes)
        np.fill_diagonal(links, -1)
        a, b = sorted(np.unravel_index(links.argmax(), links.shape))
        joined = sorted(unsettled.pop(b) + unsettled.pop(a))
        if len(joined) < rank and _holds(splits, joined):
            subspaces.append(tuple(joined))
        else:
            unsettled.append(joined)
    return sorted(subspaces)
