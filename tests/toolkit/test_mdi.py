import numpy as np
import pytest

import spbss_ext as sb


def test_mdi_is_accurate_near_zero_and_ignores_order_sign_and_scale():
    gain = np.eye(3)
    gain[0, 1] = 1e-13
    unmixing = np.diag([-5, 1e-9, 1e9]) @ gain[[2, 0, 1]]
    assert sb.mdi(unmixing, np.eye(3)) == pytest.approx(1e-13 / 2**0.5, rel=1e-9, abs=0)
    assert sb.mdi(np.ones((3, 3)), np.eye(3)) == pytest.approx(1)
