"""The separation of Dask collections, with whatever scheduler or cluster is active."""

from spbss_toolkit.distributed import jd_sbss, jd_sbss_grid

__all__ = ["jd_sbss", "jd_sbss_grid"]
