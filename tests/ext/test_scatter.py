import numpy as np
import pytest

import spbss_ext as sb
from support import waves

COORDS, X = waves(p=4)
RINGS = sb.rings([0, 1, 2, 3])
entry_points = pytest.mark.parametrize("call", [sb.jd_sbss, sb.local_covariances])


def test_coarse_float32_coordinates_warn():
    with pytest.warns(sb.KernelWarning, match="float32"):
        sb.jd_sbss((COORDS + 7.7e6).astype(np.float32), X, RINGS)


@entry_points
def test_kernels_without_pairs(call):
    for kernel in ("ball:2", "ring:1:2", "gauss:1"):
        with pytest.raises(ValueError, match=r"\(.*\) holds no pair.*neighbour is 4\.\d+e\+04"):
            call(COORDS * 1e5, X, kernel)
    with pytest.warns(sb.KernelWarning, match=r"Ring\(500, 600\) holds no pair"):
        call(COORDS, X, [*RINGS, sb.Ring(500, 600)], scatter="normalized")


@entry_points
@pytest.mark.parametrize("kernel", [sb.Ball(5000), sb.Ring(0, 5000), sb.Gauss(5000)])
def test_kernels_with_every_pair(call, kernel):
    with pytest.raises(ValueError, match=r"5000\) holds every pair.*extent of the data is 28\."):
        call(COORDS, X, [sb.Ball(1), kernel])
