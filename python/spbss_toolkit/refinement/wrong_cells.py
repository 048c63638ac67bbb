"""Small wrong cells in Gaussian fields, which only the fields' own models bring out.

They give the innovations heavy tails, and a heavy-tailed distribution would rotate a source towards
them. So Gaussian fields with some wrong cells compete, as a hypothesis, with heavy tails.

An error of size d in cell j of a row moves the row's sources by d m_j, where m_j is column j of the
unmixing. Let r_s be the error of kriging source s there from its nearest other sites, and v_s the
variance of that. The likeliest d is then u / I, and u / sqrt(I) is standard normal if the cell is
right, with

    u = sum over s of m_js r_s / v_s    and    I = sum over s of m_js^2 / v_s.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Ids, Integers

from ..fields.matern import Matern
from ..fields.neighbors import nearest_others
from ..fields.vecchia import ConditioningSets, Ordering
from .filters import FILTER_NEIGHBORS

FALSE_DISCOVERIES = 0.1  # the expected share of the cells found that are not wrong
MAX_WRONG_SHARE = 0.05  # of the rows; more are a property of the field
PASSES = 5


@dataclass
class CellCorrector:
    """Whitened rows, in which each cell found wrong is replaced by its prediction."""

    ordering: Ordering
    directions: Array  # (cells, r): how a change in each cell moves a whitened row
    white: Array

    def __post_init__(self) -> None:
        nearest, distances = nearest_others(
            self.ordering.points, FILTER_NEIGHBORS, self.ordering.threads
        )
        own = np.arange(len(nearest), dtype=np.uint32)[:, None]  # ends a short list
        self.nearest = np.where(distances > self.ordering.limit, own, nearest)
        self.given = self.white
        self.white = self.white.copy()
        self.sizes = np.zeros(len(self.white))  # in standard deviations; 0 where all is well

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def plausible(self) -> bool:
        return self.count <= MAX_WRONG_SHARE * len(self.sizes)

    def correct(self, B: Array, models: list[Matern]) -> None:
        """Judge every cell anew under these sources and models."""
        from scipy.special import ndtri

        n, cells = len(self.white), len(self.directions)
        self.white[:] = self.given
        self.sizes[:] = 0
        sizes, shifts, worst = self._test_cells(np.arange(n), B, models)
        for _ in range(PASSES):
            # Benjamini and Hochberg's rule, with a count that only grows as the passes go on.
            share = FALSE_DISCOVERIES * (self.count + 1) / (n * cells)
            over = np.flatnonzero(sizes > -ndtri(share / 2))
            # An error shows in its neighbours' predictions too, but less.
            peaks = over[sizes[over] >= sizes[self.nearest[over]].max(axis=1)]
            if len(peaks) == 0 or not self.plausible:
                return
            self.white[peaks] -= shifts[peaks, None] * self.directions[worst[peaks]]
            self.sizes[peaks] = np.maximum(self.sizes[peaks], sizes[peaks])
            changed = np.zeros(n, bool)
            changed[peaks] = True
            rows = np.flatnonzero(changed | changed[self.nearest].any(axis=1))
            sizes[rows], shifts[rows], worst[rows] = self._test_cells(rows, B, models)

    def _test_cells(
        self, rows: Integers, B: Array, models: list[Matern]
    ) -> tuple[Array, Array, Integers]:
        """For the worst cell of each row, return |u| / sqrt(I), the error u / I, and its number."""
        sources = core.project(self.white, np.zeros(len(B)), B.T, self.ordering.threads)
        sites = ConditioningSets(self.ordering, rows.astype(np.uint32), self.nearest[rows])
        errors, deviations = sites.innovations(models, sources, np.arange(len(B))[:, None])
        weighted_errors, precisions = (errors[:, 0] / deviations).T, deviations.T**-2
        moves = self.directions @ B.T
        score, information = weighted_errors @ moves.T, np.maximum(precisions @ moves.T**2, 1e-300)
        sizes = np.abs(score) / np.sqrt(information)
        worst = np.arange(len(rows)), sizes.argmax(axis=1)
        return sizes[worst], score[worst] / information[worst], worst[1]

    def cost(self, rows: Integers | Ids) -> float:
        """Return the negative log-probability that just these cells of some rows are so wrong.

        Each wrong cell costs the log of the odds against it, and of the density of its size.
        """
        sizes = self.sizes[rows][self.sizes[rows] > 0]
        odds = len(self.sizes) * len(self.directions) / max(1, self.count)
        # An error's size has a density of about 1 / (4 size), in place of the Gaussian's peak.
        return float(np.sum(1 + np.log(odds * 4 * sizes / np.sqrt(2 * np.pi))))
