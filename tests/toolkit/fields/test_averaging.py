from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

import spbss_ext as sb
from spbss_ext._points.survey import Survey
from spbss_toolkit.fields.averaging import (
    N_CANDIDATES,
    Candidates,
    predictive_models,
)
from spbss_toolkit.fields.model_fitter import fit_models
from spbss_toolkit.fields.training import TrainingData
from spbss_toolkit.reference import distances
from support import waves

MODEL = sb.Matern(1, 1.5, 0.8, 0.2)


def of_contrasts(model, coords, basis):
    return basis.T @ model(distances(model, coords, coords)) @ basis


def restricted_cost(K, contrasts):
    """Return minus twice the restricted log-likelihood, without its constant."""
    return np.linalg.slogdet(K)[1] + contrasts @ np.linalg.solve(K, contrasts)


@pytest.mark.parametrize("k", [0, 2])
def test_the_model_is_the_candidate_nearest_to_the_posterior_mean_covariance(k):
    coords = waves(30)[0]
    design, z = coords[:, :k] ** 2 / 9, sb.simulate(coords, MODEL, random_state=0)
    survey = Survey.of(coords, z + design.sum(axis=1, keepdims=True))
    basis = null_space(np.c_[np.ones(30), design].T)
    contrasts, dof, prior = basis.T @ z[:, 0], 29 - k, Candidates(survey.layout, True)
    models = [prior.model(m, 1) for m in range(N_CANDIDATES)]
    K = np.array([of_contrasts(model, coords, basis) for model in models])
    squares, log_dets = np.linalg.inv(K) @ contrasts @ contrasts, np.linalg.slogdet(K)[1]
    weights = np.exp(-log_dets / 2) * squares ** (-dof / 2)
    mean = np.average(K * (squares / (dof - 2))[:, None, None], axis=0, weights=weights)

    def divergence(model):
        own = of_contrasts(model, coords, basis)
        terms = np.trace(np.linalg.solve(own, mean)) + np.linalg.slogdet(own)[1]
        return terms / 2

    sills = np.einsum("mij,ji->m", np.linalg.inv(K), mean) / dof
    best = min(divergence(prior.model(m, sill)) for m, sill in enumerate(sills))
    (found,) = predictive_models(TrainingData.of(survey, design))
    assert divergence(found) == pytest.approx(best, abs=0.01)


def test_intervals_from_thirty_sites_cover():
    sites = waves(230)[0] * (30 / 230) ** 0.5
    Z = sb.simulate(sites, [MODEL] * 150, random_state=0)
    models = predictive_models(TrainingData.of(Survey.of(sites[:30], Z[:30])))
    mean, variance = sb.ordinary_kriging(sites[:30], Z[:30], sites[30:], models)
    covered = np.abs(mean - Z[30:]) < 1.645 * np.sqrt(variance)
    assert covered.mean() == pytest.approx(0.9, abs=0.02)
    assert np.mean([bool(model.ratios) for model in models]) < 0.1
    assert min(model.ratios[0] for model in models if model.ratios) > 0.1


def test_decisive_data_get_their_likeliest_model():
    coords = waves(80)[0]
    samples = TrainingData.of(
        Survey.of(coords, np.sin(coords[:, 0] / 2) + np.cos(coords[:, 1] / 3))
    )
    assert predictive_models(samples) == fit_models(samples)


@pytest.mark.parametrize("n", [150, 320])
def test_with_a_design_the_fit_maximises_the_restricted_likelihood(n):
    coords = waves(n)[0]
    design = np.c_[np.sin(coords / 2), coords[:, 0] > 6]
    z = sb.simulate(coords, MODEL, random_state=1)[:, 0] + design @ [3, -2, 1]
    (found,) = fit_models(TrainingData.of(Survey.of(coords, z), design), anisotropy=False)
    basis = null_space(np.c_[np.ones(n), design].T)

    def cost(logs):
        scales = np.exp(logs) * [found.range, found.partial_sill, found.nugget]
        model = replace(
            found, **dict(zip(("range", "partial_sill", "nugget"), scales, strict=True))
        )
        return restricted_cost(of_contrasts(model, coords, basis), basis.T @ z)

    best = minimize(cost, np.zeros(3), method="L-BFGS-B", options={"maxiter": 4})
    assert cost(np.zeros(3)) - best.fun < (0.02 if n < 300 else 1)  # exact, or Vecchia's


def test_only_plausible_candidates_are_made_a_second_time(monkeypatch):
    coords, made, matrix = waves(80)[0], [], Candidates.matrix
    monkeypatch.setattr(Candidates, "matrix", lambda self, m: made.append(m) or matrix(self, m))
    predictive_models(
        TrainingData.of(Survey.of(coords, sb.simulate(coords, MODEL, random_state=0)))
    )
    assert N_CANDIDATES < len(made) < 2 * N_CANDIDATES
