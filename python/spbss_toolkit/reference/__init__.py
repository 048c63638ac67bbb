"""The toolkit's methods in plain NumPy, for `spbss_ext.reference` to offer.

They are for checking and for reading, on small data that is complete and of full rank.
"""

from .factors import factor_sbss
from .papers import (
    Theory,
    asymptotics,
    cokriging,
    distances,
    noise_test,
    nonstationary_sbss,
    refine,
    robust_sbss,
)

__all__ = [
    "Theory",
    "asymptotics",
    "cokriging",
    "distances",
    "factor_sbss",
    "noise_test",
    "nonstationary_sbss",
    "refine",
    "robust_sbss",
]
