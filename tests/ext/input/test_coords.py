import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, waves

COORDS, X = waves()
FRAME = pd.DataFrame(X, columns=["Cu", "Ni", "Zn"], index=np.arange(400) * 2 + 7)
FIT = sb.jd_sbss(COORDS, FRAME)


def test_geopandas_points():
    points = gpd.GeoDataFrame(FRAME, geometry=gpd.points_from_xy(*COORDS.T), crs=3067)
    assert_close(sb.jd_sbss(points, FRAME).sources, FIT.sources)
    degrees = points.geometry.set_crs(4326, allow_override=True)
    with pytest.raises(ValueError, match="geographic CRS"):
        sb.jd_sbss(degrees, X, "ball:2")
    fits = [sb.jd_sbss(where, X, "ball:200", metric="haversine") for where in (degrees, COORDS)]
    assert_close(fits[0].sources, fits[1].sources)
    with pytest.raises(ValueError, match="Polygon"):
        sb.jd_sbss(points.buffer(1), X)
