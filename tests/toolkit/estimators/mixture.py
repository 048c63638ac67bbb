"""A mixture of two spatial fields and two of white noise, for the tests of the estimators."""

import numpy as np

import spbss_ext as sb
from support import waves

COORDS = waves(900)[0]
MODELS = [sb.Matern(2, 1), sb.Matern(0.5, 1), *[sb.Matern(1, 1, 0, 1)] * 2]
Z = sb.simulate(COORDS, MODELS, random_state=0)
MIXING = np.random.default_rng(0).normal(size=(4, 4))
X, RINGS = Z @ MIXING.T, sb.rings([0, 1, 2])
