import numpy as np
from scipy import stats

import spbss_ext as sb
from support import assert_close
from toolkit.fields.cases.skewed import AT, COORDS, X, skewed


def scores_of(fit, values):
    return fit.transform(values) @ fit.mixing.T + fit.mean


def test_log_predictions_are_those_of_the_log_normal_distribution():
    field = sb.fit_field(COORDS, X, transform="log")
    found, fit = field.predict(AT[:9], n_neighbors=400, covariance=True), field.separation
    centre, covariance = sb.reference.cokriging(COORDS, np.log(X), AT[:9], fit.mixing, field.models)
    distribution = stats.lognorm(np.sqrt(np.einsum("ijj->ij", covariance)), scale=np.exp(centre))
    assert_close([found.mean, found.std], [distribution.mean(), distribution.std()], 1e-7)
    assert_close(found.quantile([0.1, 0.95]), [distribution.ppf(0.1), distribution.ppf(0.95)], 1e-7)
    assert_close(found.exceedance([2, 0.5]), distribution.sf([2, 0.5]), 1e-7)
    assert (found.exceedance(-1) == 1).all()


@skewed
def test_moments_and_probabilities_are_those_of_draws_from_the_reference(transform):
    field = sb.fit_field(COORDS, X, transform=transform)
    found, fit = field.predict(AT[:3], n_neighbors=400, covariance=True), field.separation
    distributions = sb.reference.cokriging(
        COORDS, scores_of(fit, X), AT[:3], fit.mixing, field.models
    )
    for i, (centre, covariance) in enumerate(zip(*distributions, strict=True)):
        scores = stats.qmc.MultivariateNormalQMC(centre, covariance, seed=0).random(2**17)
        draws = fit.inverse_transform((scores - fit.mean) @ fit.unmixing.T)
        assert_close(found.mean[i], draws.mean(axis=0), 2e-3)
        assert_close(found.covariance[i], np.cov(draws.T), 0.01)
        assert_close(found.quantile(0.9)[i], np.quantile(draws, 0.9, axis=0), 2e-3)
        np.testing.assert_allclose(found.exceedance(1)[i], np.mean(draws > 1, axis=0), atol=2e-3)
