"""The sources and the mixing matrix that the tests of the theory share."""

import numpy as np

import spbss_ext as sb

MODELS = [sb.Matern(2, 1), sb.Matern(1, 1), sb.Matern(0.25, 1)]
MIXING = np.array([[1, 0.5, -2], [0.3, 2, 1], [-1, 1, 0.7]])
