"""The estimators besides `jd_sbss`, and the test for white noise.

Each is a choice of whitening and of matrices to diagonalise, for the one pipeline in `spbss_ext`.
"""

from .factor import factor_sbss
from .grid import jd_sbss_grid
from .nonstationary import nonstationary_sbss
from .robust import robust_sbss
from .white_noise import NoiseTest, estimate_n_signals, noise_test

__all__ = [
    "NoiseTest",
    "estimate_n_signals",
    "factor_sbss",
    "jd_sbss_grid",
    "noise_test",
    "nonstationary_sbss",
    "robust_sbss",
]
