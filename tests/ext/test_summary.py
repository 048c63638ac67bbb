"""What the summaries say that a component is."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import spbss_ext as sb
from support import factor_survey, waves

COORDS = waves(2000)[0]
FIELDS = sb.simulate(COORDS, [sb.Matern(2, 1), sb.Matern(0.25, 0.3)], random_state=0)
FIELDS = (FIELDS - FIELDS.mean(axis=0)) / FIELDS.std(axis=0)


def lines(text):
    return [line for line in text.splitlines() if line.startswith("IC") and "%" in line]


def test_shares_and_correlations_are_those_of_the_sources():
    coords, X, _ = factor_survey()
    fit = sb.factor_sbss(coords, X)
    sources, X = fit.sources[~fit.outliers], X[~fit.outliers]
    others = np.corrcoef(sources.T) - np.eye(16)
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    left = [np.linalg.lstsq(sources[:, :k], standard, rcond=None)[1].sum() for k in range(1, 17)]
    shares = -np.diff([X.size, *left]) / X.size
    assert (np.diff(shares) <= 1e-3).all() and shares.sum() < 1
    held = pickle.loads(pickle.dumps(sb.stability(fit, coords, factor_survey()[1], n_splits=1)))
    for text in (fit.summary(), held.summary()):
        assert len(lines(text)) == 16
        for j, line in enumerate(lines(text)):
            k = np.abs(others[j]).argmax()
            share = f"{shares[j]:.0%}" if shares[j] > 0.005 else "<1%"
            assert f" {share}  {others[j, k]:+.2f} with IC{k + 1} " in line
            unexplained = 1 / np.linalg.inv(np.corrcoef(sources.T)[: j + 1, : j + 1])[j, j]
            assert ("nearly repeats" in line) == (unexplained < 1 - 0.9**2)


@pytest.mark.parametrize(("effect", "lone"), [(0.6, True), (0.8, False)])
def test_a_component_is_one_variable_if_that_takes_two_thirds_of_its_effect(effect, lone):
    X = FIELDS @ np.array([[1, 0], [effect, (1 - effect**2) ** 0.5]]).T * [1000, 1]
    fit = sb.jd_sbss(COORDS, X)
    first, second = lines(fit.summary())
    assert ("little more than x0" in first) == lone and "little more than x1" in second
    assert " none " in first
    assert "repeat trivially" in " ".join(sb.stability(fit, COORDS, X).summary().split())


def test_one_part_of_a_whole_is_one_variable_though_all_log_ratios_move():
    noise = np.random.default_rng(0).normal(size=(2000, 4))
    fit = sb.jd_sbss(COORDS, np.exp(np.c_[3 * FIELDS[:, 0], noise[:, 1:]]), transform="ilr")
    assert np.abs(fit.loadings[:, 0]).min() > 0.5
    assert "little more than x0" in lines(fit.summary())[0]


def test_an_old_model_without_sources_does_not_claim_to_know_the_correlations():
    fit = sb.jd_sbss(COORDS, FIELDS @ [[1, 2], [3, 1]], refine="gaussian")
    assert replace(fit, _covariance=None).summary() == fit.summary()
    assert "not known" in replace(fit, _covariance=None, sources=None).summary()


def test_the_dictionary_is_plain_json_and_both_name_the_transform():
    coords, X = waves()
    options = {"transform": "log", "refine": True, "scatter": "difference", "whitening": "ball:1"}
    fit = sb.jd_sbss(coords, np.exp(X), "ball:2", **options)
    facts = fit.to_dict()
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts
    assert facts | options | {"whitening": repr(sb.Ball(1)), "n_samples": 400} == facts
    assert "transform='log'" in fit.summary() and "transform" not in sb.jd_sbss(coords, X).summary()
