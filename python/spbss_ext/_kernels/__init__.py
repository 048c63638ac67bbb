"""Kernels, and the ways to write them."""
