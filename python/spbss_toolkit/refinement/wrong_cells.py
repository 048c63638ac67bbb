"""Small wrong cells in Gaussian fields, which only the fields' own models bring out.

They give the innovations heavy tails, and a heavy-tailed distribution would rotate a source towards
them. So Gaussian fields with some wrong cells compete, as a hypothesis, with heavy tails.

An error of size d in cell j of a row moves the row's sources by d m_j, where m_j is column j of the
unmixing. Let r_s be the error of kriging source s there from its nearest other sites, and v_s the
variance of that. The likeliest d is then u / I, and u / sqrt(I) is standard normal if the cell is
right, with

    u = sum over s of m_js r_s / v_s    and    I = sum over s of m_js^2 / v_s.
"""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Ids, Integers, Mask

from ..fields.matern import Matern
from ..fields.neighbors import nearest_others
from ..fields.vecchia import ConditioningSets, Ordering
from .adaptive import gaussian_cost
from .distributions import EVIDENCE
from .filters import FILTER_NEIGHBORS
from .gaussian import Models, solve_gaussian
from .whitened_rows import WhitenedRows

FALSE_DISCOVERIES = 0.1  # the expected share of the cells found that are not wrong
MAX_WRONG_SHARE = 0.05  # of the rows; more are a property of the field
PASSES = 5
ROUNDS = 4
MIN_FIRST_GAIN = 0.1  # of the rival's lead; correcting truly wrong cells gains half of it or more
MAX_CELLS = 512  # in a row; among more, a small error in one hardly moves a source


@dataclass(frozen=True)
class WrongCells:
    """The Gaussian sources and models under which some cells are wrong."""

    B: Array
    models: list[Matern]

    @classmethod
    def likelier_than(
        cls, rival: float, rows: WhitenedRows, B: Array, models: Models
    ) -> "WrongCells | None":
        """Go on from a Gaussian solution with corrected cells, and try to beat a rival's cost."""
        if rows.cells is None or len(rows.cells) > MAX_CELLS:
            return None
        patch, corrector = rows.choice_patch, CellCorrector(rows.ordering, rows.cells, rows.white)
        corrected = replace(rows, white=corrector.white)

        def total_cost(B: Array, models: Models) -> float:
            fields = gaussian_cost(patch, B @ corrector.white[patch.rows].T, models.each)
            return fields + corrector.cost(patch.targets) - patch.n * np.linalg.slogdet(B)[1]

        cost, best = total_cost(B, models), None
        rival = min(rival, cost - EVIDENCE)  # that of Gaussian fields with every cell right
        for remaining in range(ROUNDS, 0, -1):
            corrector.correct(B, models.each)
            if not corrector.plausible or corrector.count == 0:
                return None
            if best is None and cost - total_cost(B, models) < MIN_FIRST_GAIN * (cost - rival):
                return None
            refitted = models.refitted(corrected, B)
            improved = solve_gaussian(corrected, B, refitted.each).B
            if (gain := cost - total_cost(improved, refitted)) < 0:
                break  # sharper models can blame right cells, so the round before stands
            best, B, models, cost = cls(B, models.each), improved, refitted, cost - gain
            if gain < EVIDENCE or cost - gain * remaining > rival:
                break
        return best if cost < rival else None

    def among(self, rows: WhitenedRows) -> Mask:
        """Mark the rows that hold a wrong cell."""
        assert rows.cells is not None
        corrector = CellCorrector(rows.ordering, rows.cells, rows.white)
        corrector.correct(self.B, self.models)
        return corrector.sizes > 0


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
