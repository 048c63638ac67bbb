"""The fit that the tests of the plots draw."""

import numpy as np
import pandas as pd

import spbss_ext as sb
from support import waves

COORDS, X = waves()
FRAME = pd.DataFrame(X, columns=["Cu", "Ni", "Zn"], index=np.arange(400) * 2 + 7)
FIT = sb.jd_sbss(COORDS, FRAME)
