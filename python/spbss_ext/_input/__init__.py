"""All input comes through this one door. Nothing behind it looks at a user's object.

Arrays, frames, points and Dask partitions become float64 values, together with what they say about
themselves: labels, a CRS, missing cells and the precision that they were stored in. Start at
`checked`. Rasters, which `jd_sbss` does not take, enter at `spbss_toolkit.grid.cubes`.
"""
