"""A complete survey of three mixed fields, with the truth at further sites."""

import numpy as np

import spbss_ext as sb
from support import waves

SITES = waves(2600)[0]
MODELS = [sb.Matern(2, 1.5, 0.9, 0.1), sb.Matern(0.5, 1.5), sb.Matern(1, 1, 0, 1)]
MIXING = np.array([[1, 0.5, -1], [0.7, 1, 1], [-1, 1, 0.7]])
TRUTH = sb.simulate(SITES, MODELS, mixing=MIXING, random_state=0) + np.array([10, 20, 30])
COORDS, X, AT = SITES[:1600], TRUTH[:1600], SITES[1600:]
