"""An anisotropic model for the plane, and one for space."""

import spbss_ext as sb

PLANE = sb.Matern(1.2, 6, 0.9, 0.1, ratios=[0.2], angles=[30])
SPACE = sb.Matern(0.7, 6, 0.9, 0.1, ratios=[0.5, 0.1], angles=[120, -25, 40])
