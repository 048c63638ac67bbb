"""Scattered locations: geometry, the neighbour search, and sums over pairs."""
