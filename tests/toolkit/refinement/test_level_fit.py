"""What a fit of one level says about noise, for sources whose models are given."""

from dataclasses import replace

import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext._steps.whitening import Whitening
from spbss_toolkit.refinement.level_fit import Frame, LevelFit
from spbss_toolkit.refinement.levels import Level
from spbss_toolkit.refinement.pyramid import _needs_means
from support import lattice

ROUGH, SMOOTH = sb.Matern(0.5, 2), sb.Matern(2, 2)


def fit_of(*models, side=30, angle=0):
    """Return the fit that has the true models, and the true sources but for a rotation."""
    r, coords = len(models), lattice(side, side)
    level = Level.at(coords, sb.simulate(coords, models, random_state=0), 0, 1)
    frame = Frame(Whitening(np.zeros(r), np.eye(r), np.eye(r)), np.eye(r)[None], np.eye(r))
    B = np.eye(r)
    B[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    fit = LevelFit.at(level, frame, B, adaptive=False)
    known = replace(fit.estimate.models, each=list(models))
    return replace(fit, estimate=replace(fit.estimate, models=known))


def smooth(nugget, scale=6):
    return sb.Matern(2, scale, 1 - nugget, nugget)


def test_the_kinds_of_source():
    white, tiny_shape = sb.Matern(0.5, 0.3), sb.Matern(0.1, 5)
    fit = fit_of(ROUGH, smooth(1e-5), smooth(0.05), smooth(0.5), white, tiny_shape)
    assert fit.spatial.tolist() == [1, 1, 1, 1, 0, 1]
    assert fit.exposed.tolist() == [0, 0, 1, 1, 0, 0]
    assert fit.oversampled.tolist() == [0, 0, 1, 0, 0, 0]
    assert fit.jagged.tolist() == [0, 0, 1, 1, 1, 1]


def test_only_sources_with_one_model_are_undecided():
    fit = fit_of(ROUGH, SMOOTH, SMOOTH)
    assert fit.leaves_undecided(np.array([False, True, True]))
    assert not fit.leaves_undecided(np.array([True, True, False]))


@pytest.mark.parametrize(
    ("angle", "agrees", "confirms"), [(0, True, True), (0.12, False, True), (0.2, False, False)]
)
def test_agreement_is_by_the_errors_and_confirmation_by_the_angle(angle, agrees, confirms):
    fit, other = fit_of(ROUGH, SMOOTH), fit_of(ROUGH, SMOOTH, angle=angle + np.pi / 2 + 0.005)
    assert (fit.agrees_with(other), fit.confirms(other)) == (agrees, confirms)


def test_an_undecided_fit_confirms_nothing():
    fit = fit_of(SMOOTH, SMOOTH)
    assert fit.agrees_with(fit) and not fit.confirms(fit)


def test_more_rows_improve_a_fit_unless_noise_has_drawn_it_away():
    few, noisy = fit_of(ROUGH, SMOOTH, side=12), smooth(0.02, 3)
    assert fit_of(ROUGH, SMOOTH).improves_on(few) and not few.improves_on(fit_of(ROUGH, SMOOTH))
    assert fit_of(ROUGH, SMOOTH, side=60, angle=0.3).improves_on(few)
    assert fit_of(ROUGH, noisy, side=60).improves_on(few)
    astray = fit_of(ROUGH, noisy, side=60, angle=0.3)
    assert not astray.improves_on(fit_of(ROUGH, SMOOTH))
    assert astray.improves_on(few)  # which decides nothing


@pytest.mark.parametrize(
    ("models", "side", "needed"),
    [
        ((ROUGH, SMOOTH), 57, False),
        ((ROUGH, smooth(0.05)), 56, False),  # two levels need 16 x 200 rows
        ((ROUGH, smooth(0.05)), 57, True),
        ((smooth(0.05), smooth(0.05)), 28, False),  # one needs 4 x 200
        ((smooth(0.05), smooth(0.05)), 29, True),
        ((smooth(0.05),) * 5, 31, False),  # or 4 x 50 for each source
        ((smooth(0.05),) * 5, 32, True),
    ],
)
def test_means_are_consulted_under_noise_if_there_are_enough(models, side, needed):
    assert _needs_means(fit_of(*models, side=side)) == needed
