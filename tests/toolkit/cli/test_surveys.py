"""Public survey files, as their authors saved them, through the command."""

import shlex

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, real_data

pytestmark = pytest.mark.slow


def halved(frame):
    return frame.mask(frame < 0, -frame / 2)


def usgs(path):
    sheet = pd.read_excel(path, header=12, skiprows=[13], na_values=["N.S."], engine="xlrd")
    cells = sheet.loc[:, "Top5_Ag":].astype("string")
    below = cells.apply(lambda column: column.str.startswith("<")).fillna(False).astype(bool)
    numbers = cells.apply(lambda column: column.str.lstrip("<")).astype(float)
    return numbers.mask(below, numbers / 2)


def gslib(path, names):
    return pd.read_csv(path, sep=r"\s+", skiprows=2 + len(names), names=names)


OILSANDS = ["hole", "East", "North", "Elevation", "Bitumen", "Fines", "Chlorides", "facies"]
# The coordinates, the options that the messages suggest in turn, a grid step, and a plain read.
SURVEYS = {
    "Appendix_2a_Top5_18Sept2013.xls": (
        "--coords Longitude Latitude",
        ["--na-values N.S.", "--censored half", "--metric haversine", "--nan-policy omit"],
        1,
        usgs,
    ),
    "Hedley_Seigal_Mines_Streams.xlsx": (
        "--coords LONGITUDE LATITUDE",
        ["--negative-limits --censored half", "--metric haversine"],
        0.02,
        lambda path: halved(pd.read_excel(path, engine="openpyxl")),
    ),
    "IOCG_CLB_Till_Geochem_reg_511p.gpkg": ("", [], 2000, gpd.read_file),
    "area1_sediment_au.csv": (
        "--coords X Y",
        [
            "--na-values -9999",
            "--negative-limits --censored half",
            "--metric haversine",
            "--exclude Cr2O3_ppm Cs2O_ppm Li2O_ppm Nb2O5_ppm Rh_ppb Sb2O5_ppm Ta2O5_ppm WO3_ppm "
            "--nan-policy omit",
        ],
        0.01,
        lambda path: halved(pd.read_csv(path, na_values=[-9999]).select_dtypes("number")),
    ),
    "area6_soil_au.csv": (
        "--coords X Y",
        ["--na-values -9999", "--metric haversine", "--nan-policy omit"],
        0.005,
        lambda path: pd.read_csv(path, na_values=[-9999]),
    ),
    "oilsands.dat": (
        "--coords East North Elevation",
        ["--na-values -9", "--nan-policy omit"],
        100,
        lambda path: gslib(path, OILSANDS).replace(-9, np.nan),
    ),
    "tellus2016.csv": ("--coords Easting Northing", ["--nan-policy omit"], 3000, pd.read_csv),
    "true.dat": ("", ["--grid-shape 50 50"], 2, lambda p: gslib(p, ["Primary", "Secondary"])),
}
# To check the stability of all would take minutes. These have many variables, 3-D sites and a grid.
WITH_REPORTS = ("Hedley_Seigal_Mines_Streams.xlsx", "oilsands.dat", "true.dat")


@pytest.mark.parametrize("name", SURVEYS)
def test_a_survey_needs_only_the_options_that_its_messages_suggest(name, spbss, tmp_path):
    coords, suggested, step, plain_read = SURVEYS[name]
    path = real_data(f"surveys/{name}")
    words = [path, *coords.split()]
    nowhere = ["--grid", step, "--keep", 0, "--out", tmp_path / "o.csv"]  # stops before the fit
    messages = ""
    for option in suggested:
        if option.replace("50 50", "NX NY") not in messages:
            trial = nowhere if "omit" not in option else [*nowhere[:2], *nowhere[4:]]
            messages += spbss("predict", *words, *trial, status=1).err
        assert option.replace("50 50", "NX NY") in messages
        words += shlex.split(option)

    brief = name not in WITH_REPORTS
    spbss("fit", *words, "--out", tmp_path, *(["--no-stability"] if brief else []))
    fit = sb.load(tmp_path / "model.npz")
    expected = plain_read(path)[list(fit.columns)].to_numpy(float)
    complete = np.isfinite(expected).all(axis=1)
    assert fit.n_samples == complete.sum() > 0.5 * len(expected)
    assert_close(fit.mean, expected[complete].mean(axis=0))
    written = pd.read_csv(tmp_path / "sources.csv")[fit.component_names].to_numpy()
    assert_close(written, (expected - fit.mean) @ fit.unmixing.T, 1e-7)

    words += ["--no-report"] if brief else []
    spbss("predict", *words, "--grid", step, "--out", tmp_path / "o.csv")
    maps = pd.read_csv(tmp_path / "o.csv")[list(fit.columns)]
    assert maps.notna().all().all()
    low, high = expected[complete].min(axis=0), expected[complete].max(axis=0)
    assert (np.abs(maps.median() - (low + high) / 2) <= (high - low) * 0.6 + 1e-9).all()
