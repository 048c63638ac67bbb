"""Spatial blind source separation as a scikit-learn transformer."""

from spbss_toolkit import transformer

__all__ = ["SBSS"]


class SBSS(transformer.SBSS):  # It is defined here so that pickles name this public module.
    __doc__ = transformer.SBSS.__doc__
