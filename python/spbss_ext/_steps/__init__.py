"""The steps of the method: `whitening`, `scatter`, `diagonalize`, and the report in `pipeline`.

They work on any `Sample`, so they serve points, rasters and Dask collections alike.
"""
