"""The main job on Dask collections, with whatever scheduler or cluster is active."""

from spbss_ext._base.checks import require

require("dask.array", "dask")
require("dask.dataframe", "dask")

from .sbss import jd_sbss, jd_sbss_grid  # noqa: E402

__all__ = ["jd_sbss", "jd_sbss_grid"]
