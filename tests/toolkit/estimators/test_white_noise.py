"""The test for white noise, its bootstrap, and the count of signals."""

import pytest

import spbss_ext as sb
from toolkit.estimators.mixture import COORDS, RINGS, X, Z


@pytest.mark.parametrize("method", ["permute", "parametric"])
def test_the_bootstrap_repeats_exactly_and_agrees_with_the_limit(method, monkeypatch):
    def pvalue(q, **options):
        return sb.noise_test(COORDS, X, RINGS, q, method=method, random_state=1, **options).pvalue

    first = pvalue(2, n_threads=1)
    assert first == pytest.approx(sb.noise_test(COORDS, X, RINGS, 2).pvalue, abs=0.1)
    assert pvalue(1, n_boot=19) == 0.05
    monkeypatch.setattr("spbss_toolkit.estimators.white_noise.BATCH_COLUMNS", 12)
    assert pvalue(2, n_threads=3) == first


def test_counting_signals():
    counts = [sb.estimate_n_signals(COORDS, x, RINGS, alpha=0.01) for x in (X, Z[:, 2:], Z[:, :2])]
    assert counts == [2, 0, 2]
    for kernels in ("ball:1", "gauss:1", "ring:0:1:closed", ["ring:0:2", "ring:1:3"]):
        with pytest.raises(ValueError, match="disjoint rings"):
            sb.noise_test(COORDS, X, kernels, 1)
    with pytest.raises(ValueError, match="n_signals"):
        sb.noise_test(COORDS, X, RINGS, 4)
