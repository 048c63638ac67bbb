"""The whitened rows that a search works on, with the lists of neighbours that its stages share."""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array

from ..fields.vecchia import ConditioningSets, Ordering
from .filters import FILTER_NEIGHBORS, PATCH_SITES, Patch

MODEL_TARGETS = 3000
CHOICE_SITES = 4096
SAMPLE_RUN = 1024
COARSE_SITES = 400  # which tell the models about long ranges


@dataclass(frozen=True)
class WhitenedRows:
    """Whitened rows that follow an ordering."""

    ordering: Ordering
    white: Array
    local: Array | None = None  # their kernels' matrices
    cells: Array | None = None  # (cells, r): how a change in each of the input's cells moves a row

    @property
    def n(self) -> int:
        return len(self.white)

    def sample(self) -> "WhitenedRows":
        """Return the rows on which a search makes its choices, which are patches of large data."""
        outside = self.ordering.outside_sample(PATCH_SITES, SAMPLE_RUN)
        outside[:COARSE_SITES] = False
        if not outside.any():
            return self
        return replace(self, ordering=self.ordering.without(outside), white=self.white[~outside])

    def sources(self, B: Array) -> Array:
        return core.project(self.white, np.zeros(len(B)), B.T, self.ordering.threads)

    @cached_property
    def sites(self) -> ConditioningSets:
        return self.ordering.conditioning(FILTER_NEIGHBORS)

    @cached_property
    def model_sites(self) -> ConditioningSets:
        """The sites to which covariance models are fitted."""
        return self.ordering.conditioning(FILTER_NEIGHBORS, MODEL_TARGETS)

    @cached_property
    def choice_patch(self) -> Patch:
        """The sites on which the starts, the filters and the distributions are chosen."""
        return Patch.sample(self.ordering, CHOICE_SITES)

    @cached_property
    def patch(self) -> Patch:
        whole = self.choice_patch.n == self.n
        return self.choice_patch if whole else Patch.sample(self.ordering, self.n)
