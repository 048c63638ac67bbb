"""A fit does not store its locations. This module pairs its sources with them again."""

import numpy as np

from spbss_ext._base.types import Data
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._input.tables import Table
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, stored_sources

from ..locations import input_like


def survey_of_sources(
    fit: SBSSResult,
    coords: Data,
    *,
    time: Data = None,
    groups: Data = None,
    n_threads: int | None = None,
    progress: bool = False,
) -> Survey:
    """Return a survey whose variables are the fit's sources, at the given locations.

    The rows that the fit left out are NaN in its sources, and so are left out here too. The
    coordinates must be complete in all the others.
    """
    sources = np.ascontiguousarray(stored_sources(fit), np.float64)
    given = input_like(
        fit,
        coords,
        Table("fit.sources", sources, index=fit.index),
        gaps=GapPolicy("omit"),
        time=time,
        groups=groups,
        name="fit.sources",
    )
    survey = Survey.from_input(given, Options(n_threads=n_threads, progress=progress))
    if survey.n != fit.n_samples:
        raise ValueError(
            f"coords is complete in {survey.n} of the fit's {fit.n_samples} rows; pass the "
            "coordinates that the fit was made with"
        )
    return survey
