"""The main job on Dask collections, with whatever scheduler or cluster is active."""

from .._base.extras import require

require("dask.array", "dask")
require("dask.dataframe", "dask")

from ._sbss import jd_sbss, jd_sbss_grid  # noqa: E402

__all__ = ["jd_sbss", "jd_sbss_grid"]
