"""`transform` warns of a batch that is not of the kind that the fit saw."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spbss_ext as sb
from support import FAULTS, ROOT, moss, real_data, stored, waves

COORDS, X = waves(600, 4)
FRAME = pd.DataFrame(np.exp(X / 8) * [1, 30, 900, 5], columns=["Cu", "Zn", "Fe", "Ni"])
OPTIONS = [
    {},
    {"transform": "log"},
    {"transform": "ilr"},
    {"transform": "normal_scores"},
    {"n_components": 1},
    {"pca": 2},
    {"scatter": "difference", "whitening": "ball:1"},
    {"center": False},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_wrong_unit_is_named_and_clean_rows_pass(options):
    fit, batch = sb.jd_sbss(COORDS[:500], FRAME[:500], **options), FRAME[500:]
    assert np.isfinite(fit.transform(batch)).all()
    for name in FRAME:
        with pytest.warns(sb.DataWarning, match=f"likeliest cause is column '{name}'"):
            fit.transform(batch.assign(**{name: 1000 * batch[name]}))


@pytest.mark.parametrize("count", [2, 4])
def test_swapped_columns_are_both_named(count):
    fit = sb.jd_sbss(COORDS, FRAME, transform="log", n_components=count)
    with pytest.warns(sb.DataWarning, match="'Zn', typically .* off; check"):
        fit.transform(FRAME.assign(Zn=1000 * FRAME["Zn"]))
    with pytest.warns(sb.DataWarning, match="'(Cu|Zn)', .* next to it '(Cu|Zn)'"):
        fit.transform(FRAME.rename(columns={"Cu": "Zn", "Zn": "Cu"}))


def test_the_median_decides_among_the_complete_rows():
    fit = sb.jd_sbss(COORDS, X[:, 0])
    rows = np.r_[np.zeros(4), np.ones(5), np.full(20, np.nan)] * X[:, 0].std()
    for harmless in (5.9 * rows, 1e3 * rows[:7], 1e3 * rows[7:9]):
        fit.transform(fit.mean + harmless)
    with pytest.warns(sb.DataWarning, match="typically 6.1 standard"):
        fit.transform(fit.mean + 6.1 * rows)


@pytest.mark.parametrize("name", ["field.npz", "field.pickle"])
def test_models_of_the_first_release_warn_too(name):
    fit, table = (
        stored(ROOT / "tests" / "release" / name).separation,
        pd.read_csv(FAULTS / "ppm.csv"),
    )
    for each in (fit, replace(fit, sources=None)):
        each.transform(table)
        with pytest.warns(sb.DataWarning, match="column 'Pb'"):
            each.transform(table.assign(Pb=1000 * table["Pb"]))


def test_an_old_fit_whitened_by_a_kernel_takes_its_scale_from_the_sources():
    fit = sb.jd_sbss(COORDS, X, scatter="difference", whitening="ball:0.2")
    fit = replace(fit, unmixing=10 * fit.unmixing, mixing=fit.mixing / 10, sources=10 * fit.sources)
    old = replace(fit, _covariance=None)
    for each in (old, replace(old, sources=None)):
        each.transform(X)
    with pytest.warns(sb.DataWarning, match="column 'x1'"):
        old.transform(X * [1, 1000, 1, 1])


def test_every_element_of_the_moss_is_caught_on_new_ground():
    table, east = pd.read_csv(real_data("kola_moss.csv")).iloc[:, 4:], moss()[0][:, 0]
    new = east > np.quantile(east, 0.9)
    fit = sb.jd_sbss(moss()[0][~new], table[~new], transform="ilr")
    fit.transform(table[new])
    for name in table:
        with pytest.warns(sb.DataWarning, match=f"cause is column '{name}'"):
            fit.transform(table[new].assign(**{name: 1000 * table[new][name]}))


@pytest.mark.parametrize("transform", [None, "ilr", "normal_scores"])
def test_an_empty_batch_gives_an_empty_result(transform):
    fit = sb.jd_sbss(COORDS, FRAME, transform=transform)
    for empty in (FRAME[:0], FRAME.assign(rock="gneiss")[:0], X[:0], pl.from_pandas(FRAME[:0])):
        assert fit.transform(empty).shape == (0, len(fit.unmixing))
    with pytest.raises(ValueError, match="lacks the columns 'Ni'"):
        fit.transform(FRAME.iloc[:0, :3])
