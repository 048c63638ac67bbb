"""A saved model applies to other tables and scenes."""

import re

import numpy as np
import pandas as pd
import pytest
import rasterio

import spbss_ext as sb
from support import FAULTS, assert_close, scene, write_tiff
from toolkit.cli.helpers import CUBE, ICS, TABLE, read_bands, write_envi


def test_zeros_are_refused_or_replaced_alike_in_fit_and_transform(fit, spbss, tmp_path):
    table = TABLE.copy()
    table.loc[4, "Ni"] = 0
    error = fit(table, "--transform", "ilr", status=1).err.splitlines()[-1]
    assert "data row 5, column 'Ni'" in error
    assert "--replace-zeros" in error
    assert "replaced 1 zeros" in fit(table, "--transform", "ilr", "--replace-zeros").err
    assert "replaced 1 zeros" in (tmp_path / "report.html").read_text()
    table.iloc[3:9, ::-1].rename(columns=str.upper).to_csv(tmp_path / "new.csv", index=False)
    spbss("transform", tmp_path / "model.npz", tmp_path / "new.csv", "--out", tmp_path / "new.xlsx")
    expected = pd.read_csv(tmp_path / "sources.csv")[ICS[:2]][3:9]
    assert_close(pd.read_excel(tmp_path / "new.xlsx")[ICS[:2]].values, expected.values)


def test_a_model_remembers_what_replaced_zeros(spbss, tmp_path):
    table = pd.read_csv(FAULTS / "ppm.csv")
    table.loc[3, "Cu"] = 0
    table.to_csv(tmp_path / "in.csv", index=False)
    words = [
        "fit",
        tmp_path / "in.csv",
        "--coords",
        "x",
        "y",
        "--transform",
        "log",
        "--out",
        tmp_path,
    ]
    assert "--replace-zeros" in spbss(*words, status=1).err
    spbss(*words, "--replace-zeros")
    fit = sb.load(tmp_path / "model.npz")
    assert_close(fit.transform(table), fit.sources)
    assert (
        "only fit_field and spbss predict" in spbss(*words, "--nan-policy", "partial", status=1).err
    )


@pytest.mark.usefixtures("small_windows")
def test_a_scene_with_other_bands_draws_a_warning_or_is_refused(spbss):
    write_envi("a.img", CUBE[..., :3])
    write_envi("b.img", CUBE)
    spbss("fit", "a.img", "--out", "out")
    assert "2 more" in spbss("transform", "out/model.npz", "b.img", "--out", "x.tif").err
    write_envi("a.img", CUBE[..., :3], wavelength="{400, 500, 600}")
    write_envi("b.img", CUBE[..., :3], wavelength="{400, 550, 600}")
    spbss("fit", "a.img", "--out", "out")
    assert "500" in spbss("transform", "out/model.npz", "b.img", "--out", "x.tif", status=1).err


@pytest.mark.usefixtures("small_windows")
def test_a_model_applies_to_another_scene_and_denoises_it(spbss):
    write_envi("a.img", CUBE, bbl="{1, 1, 1, 0, 1}")
    spbss("fit", "a.img", "--n-components", 3, "--out", "out")
    fit, other = sb.load("out/model.npz"), CUBE[::-1, :25] + 0.1 * CUBE.std(axis=(0, 1))
    other[5, 6, 0] = np.nan
    write_envi("b.img", 100 * other, reflectance_scale_factor=100)
    expected = fit.transform(other[..., [0, 1, 2, 4]])
    spbss("transform", "out/model.npz", "b.img", "--out", "sources.tif")
    assert_close(read_bands("sources.tif"), expected, 1e-6)
    spbss("transform", "out/model.npz", "b.img", "--denoise", "--keep", 2, "--out", "clean.tif")
    assert_close(read_bands("clean.tif"), fit.inverse_transform(expected, keep=2), 1e-6)
    with rasterio.open("clean.tif") as file:
        assert file.descriptions == ("band1", "band2", "band3", "band5")
        assert (file.crs.to_epsg(), file.transform.c) == (32635, 500000)


@pytest.mark.usefixtures("small_windows")
def test_what_does_not_suit_a_scene_is_refused(spbss):
    sb.jd_sbss_grid(CUBE).save("model.npz")
    write_tiff("a.tif", CUBE)
    write_tiff("b.tif", CUBE[..., :3])
    write_tiff("c.tif", CUBE * [1, 1, np.nan, 1, 1])
    spbss("transform", "model.npz", "a.tif", "--out", "sources.tif")
    for words, message in {
        "b.tif --out x.tif": "has 3 bands",
        "c.tif --out x.tif": "needs every one",
        "a.tif --out x.csv": "GeoTIFF",
        "a.tif --out x.tif --denoise": "--keep",
    }.items():
        assert message in spbss("transform", "model.npz", *words.split(), status=1).err


@pytest.mark.usefixtures("small_windows")
@pytest.mark.parametrize(("keep", "warned"), [(3, False), (2, True)])
def test_denoising_says_how_much_it_removed_and_warns_of_far_more_than_noise(spbss, keep, warned):
    rng = np.random.default_rng(0)
    clean = scene(30, 40) @ rng.normal(size=(3, 30))
    clean /= clean.std(axis=(0, 1))
    cube = clean + 0.02 * rng.normal(size=clean.shape)
    write_envi("a.img", cube - cube.min())
    spbss("fit", "a.img", "--pca", 3, "--no-stability", "--out", "out")
    words = ["transform", "out/model.npz", "a.img", "--denoise", "--keep", keep, "--out", "o.tif"]
    printed, denoised = spbss(*words).err, read_bands("o.tif")
    removed = np.median(np.std(cube - cube.min() - denoised, axis=(0, 1)) / cube.std(axis=(0, 1)))
    assert f"removed {removed:.1%} of" in printed
    assert float(re.search(r"noise is about ([\d.]+)%", printed)[1]) == pytest.approx(2, abs=0.15)
    assert ("real detail is lost" in printed) == warned
    negative = np.count_nonzero((denoised < 0).any(axis=2))
    assert (f"a negative value in {negative} of the 1,200 pixels" in printed) == (negative > 0)
