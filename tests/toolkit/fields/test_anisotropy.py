import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_toolkit.reference import distances
from support import FAULTS, assert_close, waves
from toolkit.fields.cases.anisotropic import PLANE, SPACE

ROOT3 = np.sqrt(3)


@pytest.mark.parametrize(
    ("ratios", "angles", "direction", "share"),
    [
        (0.2, 30, [1, ROOT3], 1),
        (0.2, 30, [ROOT3, -1], 0.2),
        ([0.5, 0.1], None, [0, 1, 0], 1),
        ([0.5, 0.1], None, [1, 0, 0], 0.5),
        ([0.5, 0.1], None, [0, 0, 1], 0.1),
        ([0.5, 0.1], [90, -30, 0], [ROOT3, 0, -1], 1),
        ([0.5, 0.1], [0, 0, 30], [-ROOT3, 0, 1], 0.5),
    ],
)
def test_axes_lie_where_gslib_puts_them(ratios, angles, direction, share):
    model = sb.Matern(0.5, 10, ratios=ratios, angles=angles)
    assert model(10 * share, direction) == pytest.approx(np.exp(-1))


def test_a_model_is_still_a_plain_value():
    assert dataclasses.astuple(sb.Matern(1, 2, 3, 4)) == (1, 2, 3, 4)
    assert repr(sb.Matern(1, 2)) == "Matern(shape=1.0, range=2.0, partial_sill=1.0, nugget=0.0)"
    copies = sb.Matern(**dataclasses.asdict(SPACE)), pickle.loads(pickle.dumps(SPACE))
    assert {SPACE, *copies, dataclasses.replace(SPACE)} == {SPACE}
    assert dataclasses.replace(sb.Matern(1.2, 6, 0.9, 0.1), ratios=0.2, angles=30) == PLANE
    assert dataclasses.replace(PLANE, angles=31) != PLANE


@pytest.mark.parametrize(
    "options",
    [{"angles": 3}, {"ratios": 0}, {"ratios": [1, 1, 1]}, {"ratios": [1, 1], "angles": [3]}],
)
def test_impossible_anisotropy(options):
    with pytest.raises(ValueError, match="ratio"):
        sb.Matern(1, 1, **options)


def test_a_model_must_suit_the_coordinates():
    coords, X = waves(60, 1)
    for call in (
        lambda **o: sb.simulate(coords, SPACE, **o),
        lambda **o: sb.ordinary_kriging(coords, X, coords, SPACE, **o),
        lambda **o: sb.fit_field(coords, X, models=[SPACE], **o),
        lambda **o: sb.asymptotics(coords, [SPACE, PLANE], "auto", **o),
    ):
        with pytest.raises(ValueError, match="in 3 dimensions, but there are 2"):
            call()
        with pytest.raises(ValueError, match="projected"):
            call(metric="haversine")


def test_the_theory_agrees_with_the_reference():
    coords, models = waves(40)[0], [PLANE, sb.Matern(0.5, 1)]
    found, expected = (m.asymptotics(coords, models, "rings:0,1,2") for m in (sb, sb.reference))
    assert_close(found.unmixing_covariance, expected.unmixing_covariance, 1e-8)


def test_refinement_separates_sources_that_differ_only_by_direction():
    coords, A = waves(1000)[0], np.array([[1, 0.6], [-0.5, 1]])
    models = [PLANE, dataclasses.replace(PLANE, angles=120)]
    X = sb.simulate(coords, models, mixing=A, random_state=2)
    assert sb.mdi(sb.jd_sbss(coords, X).unmixing, A) > 0.2
    assert sb.mdi(sb.jd_sbss(coords, X, refine=True).unmixing, A) < 0.1


def test_covariances_and_variograms_by_direction():
    coords = waves(3000)[0]
    model = dataclasses.replace(PLANE, range=3)
    field = sb.fit_field(coords, sb.simulate(coords, model, random_state=0), models=[model])
    scale, azimuths = field.separation.mixing[0, 0] ** 2, np.linspace(0, np.pi, 720, endpoint=False)
    around = distances(model, 2 * np.c_[np.cos(azimuths), np.sin(azimuths)], np.zeros((1, 2)))
    assert field.cross_covariance(2)[0, 0] == pytest.approx(scale * model(around).mean())
    assert field.cross_covariance(2, [1, ROOT3])[0, 0] == pytest.approx(scale * model(2))
    (ax,) = sb.plot.variograms(field)
    assert [text.get_text() for text in ax.get_legend().texts] == ["azimuth 30°", "azimuth 120°"]
    for dots, curve in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        h, found = dots.get_data()
        np.testing.assert_allclose(found[:4], np.interp(h[:4], *curve.get_data()), rtol=0.25)
    plt.close("all")


def test_azimuths_follow_the_headings_of_the_coordinates(tmp_path):
    table = pd.read_csv(FAULTS / "northing_first.csv")
    values, usual, swapped = (
        table[names] for names in (["a", "b"], ["Easting", "Northing"], ["Northing", "Easting"])
    )
    field = sb.fit_field(swapped, values)
    expected = sb.fit_field(usual, values, separation=field.separation, models=field.models)
    assert field.models[0].angles[0] == pytest.approx(30, abs=5)
    label = sb.plot.variograms(field, [0])[0].get_legend().texts[0].get_text()
    assert label == f"azimuth {field.models[0].angles[0]:.0f}°"
    plt.close("all")
    field.save(tmp_path / "field.npz")
    again = sb.fit_field(swapped, values, separation=field.separation, models=field.models)
    for each in (field, again, sb.load(tmp_path / "field.npz")):
        assert_close(each.predict(swapped[:50] + 9).mean, expected.predict(usual[:50] + 9).mean)


@pytest.mark.parametrize("model", [PLANE, SPACE])
def test_given_models_follow_the_headings_too(model):
    names = ["x", "y", "z"][: len(model.ratios) + 1]
    usual = pd.DataFrame(waves(60, d=len(names))[0], columns=names)
    swapped = usual[["y", "x", *names[2:]]]
    values = sb.simulate(usual, model, random_state=0)
    assert_close(sb.simulate(swapped, model, random_state=0), values)
    assert_close(
        *(sb.ordinary_kriging(each, values, usual + 0.3, model) for each in (usual, swapped))
    )
