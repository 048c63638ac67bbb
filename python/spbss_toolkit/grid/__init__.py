"""Rasters, whose pixels lie on a regular grid and so need no search for neighbours.

- `cubes` and `georeferencing` convert the input, without reading its pixels.
- `pixels` decides which pixels and bands are used.
- `lattice` writes a kernel as a stencil of weights, and `stencils` sums over pairs with it.
- `raster` joins these into a `Sample` for the pipeline.
- `streaming` holds what rasters share with Dask collections.
"""
