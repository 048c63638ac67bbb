"""A survey of two log-normal variables."""

import numpy as np
import pytest

import spbss_ext as sb
from support import waves

MODELS = [sb.Matern(1.5, 1.5, 0.9, 0.1), sb.Matern(0.5, 1.5, 0.8, 0.2)]
SITES = waves(900)[0]
LOGS = sb.simulate(SITES, MODELS, mixing=[[1, 0.5], [0.6, -0.4]], random_state=0)
COORDS, AT, X = SITES[:400], SITES[400:], np.exp(LOGS[:400])
skewed = pytest.mark.parametrize("transform", ["log", "normal_scores"])
