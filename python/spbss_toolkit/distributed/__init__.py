"""`jd_sbss` and `jd_sbss_grid` for Dask collections, on whatever scheduler is active."""

from spbss_ext._base.checks import require

require("dask.array", "dask")
require("dask.dataframe", "dask")

from .sbss import jd_sbss, jd_sbss_grid  # noqa: E402

__all__ = ["jd_sbss", "jd_sbss_grid"]
