"""Regular grids, which need no neighbour search."""
