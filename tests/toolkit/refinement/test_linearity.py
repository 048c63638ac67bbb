"""Refinement warns of variables that are a linear mixture only after a logarithm."""

import numpy as np
import pytest

import spbss_ext as sb
from toolkit.refinement.fields import MIXING, gaussian, volatile

COORDS, Z = gaussian(900)
MIXED = Z @ MIXING.T / np.linalg.norm(MIXING, axis=1)


@pytest.mark.parametrize("refine", [True, "gaussian"])
def test_a_mild_exponential_is_pointed_out_and_the_remedy_works(refine):
    with pytest.warns(sb.DataWarning, match="use transform='log'"):
        sb.jd_sbss(COORDS, np.exp(0.3 * MIXED), refine=refine)
    fit = sb.jd_sbss(COORDS, np.exp(0.3 * MIXED), refine=refine, transform="log")
    assert sb.mdi(fit.unmixing / np.linalg.norm(MIXING, axis=1), MIXING) < 0.2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("skewed", [False, True])
def test_positive_linear_mixtures_are_not(skewed):
    sources = np.abs(volatile(COORDS)) + 0.2 if skewed else Z + 6
    mixing = np.eye(3) + 0.4
    assert sb.mdi(sb.jd_sbss(COORDS, sources @ mixing.T, refine=True).unmixing, mixing) < 0.2


@pytest.mark.filterwarnings("error")
def test_an_exponential_too_slight_to_matter_is_not():
    fit = sb.jd_sbss(COORDS, np.exp(0.075 * MIXED), refine=True)
    assert sb.mdi(fit.unmixing / np.linalg.norm(MIXING, axis=1), MIXING) < 0.2
