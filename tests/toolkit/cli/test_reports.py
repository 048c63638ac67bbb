"""The two reports, as text and in a browser."""

import json
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spbss_ext as sb
from spbss_toolkit.plot.drawing import draw_raster, pixel_centres
from support import FAULTS, assert_close, scene, waves, write_tiff

HOSTILE = '<img src="missing.png" onerror="document.title=1">$'
PPM = ["predict", FAULTS / "ppm.csv", "--coords", "x", "y"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def titled(charts, title):
    (chart,) = (ax for ax in charts if ax.get_title() == title)
    return chart


def test_every_signal_has_its_map_beside_its_loadings(spbss, charts, tmp_path):
    coords, X = waves(1500, 11)
    X = np.c_[X, np.random.default_rng(0).normal(size=(1500, 2))]
    names = list("abcdefghijklm")
    pd.DataFrame(np.c_[coords, X], columns=["x", "y", *names]).to_csv("in.csv", index=False)
    spbss("fit", "in.csv", "--coords", "x", "y", "--no-stability", "--out", ".")
    text, fit = (tmp_path / "report.html").read_text(), sb.load("model.npz")
    assert "stability of the components was not checked" in text
    assert "11 of the 13 components are more" in text
    assert re.findall(r'alt="Map of IC(\d+)"', text) == [str(j + 1) for j in range(11)]
    for j in range(11):
        area, bars = charts[2 * j : 2 * j + 2]
        assert_close(area.collections[0].get_array(), fit.sources[:, j])
        shown = [names.index(label.get_text()) for label in bars.get_yticklabels()]
        expected = np.corrcoef(fit.sources[:, j], X.T)[0, 1:]
        assert_close([bar.get_width() for bar in bars.patches], expected[shown], 1e-8)
        assert np.abs(expected).argmin() not in shown


def test_the_report_leads_with_stability_and_marks_each_component(spbss, charts, tmp_path):
    coords = waves(2000)[0]
    X = sb.simulate(coords, [sb.Matern(2, 1)] + [sb.Matern(0.25, 1)] * 2, random_state=1)
    pd.DataFrame(np.c_[coords, X], columns=[*"xyabc"]).to_csv("in.csv", index=False)
    words = ["in.csv", "--coords", "x", "y", "--kernels", "rings:0,1,2", "--json", "--out", "."]
    facts = json.loads(spbss("fit", *words).out)["stability"]
    text, fit = (tmp_path / "report.html").read_text(), sb.load("model.npz")
    assert_close(facts["scores"], sb.stability(fit, coords, X).scores, 1e-6)
    assert facts["subspaces"] == [[1, 2]]
    assert "</h1>\n\n<p><b>1 of the 3 components is stable: IC1.</b>" in text
    assert "only as a group: IC2, IC3" in text and "Try --refine" in text
    marks = re.findall(r'class="badge (\w+)">([a-z ]+)', text)
    assert marks == [("good", "stable ")] + [("doubtful", "not stable alone")] * 2
    assert_close(sorted(bar.get_height() for bar in charts[0].patches), sorted(facts["scores"]))
    assert_close(pd.read_csv("loadings.csv", index_col=0), np.corrcoef(X.T, fit.sources.T)[:3, 3:])


def value_at(ax, x, y):
    image = ax.images[0]
    column, row = (image.get_transform() - ax.transData).inverted().transform((x, y))
    return image.get_array()[round(row), round(column)]


def test_a_raster_is_drawn_in_the_units_of_its_crs(spbss, charts):
    write_tiff("in.tif", scene(30, 40))
    spbss("fit", "in.tif", "--out", ".")
    area = titled(charts, "IC1")
    assert (area.get_xlim(), area.get_ylim()) == ((5e5, 501_200), (6_999_400, 7e6))
    expected = sb.load("model.npz").transform(scene(30, 40))[2, 5, 0]
    assert value_at(area, 500_165, 6_999_950) == pytest.approx(expected)


def test_labelled_and_rotated_rasters_lie_where_their_coordinates_say():
    axes = {"y": 900 - 10 * np.arange(30), "x": 5 * np.arange(40)}
    cube = xr.DataArray(scene(30, 40), axes, ["y", "x", "band"])
    for layout in (cube, cube.transpose("x", "y", "band")):
        fit = sb.jd_sbss_grid(layout)
        expected = float(fit.sources.sel(x=35, y=780)[0])
        assert value_at(sb.plot.component_map(fit), 35, 780) == expected
    place, image = (3, 4, 100, 4, -3, 50), np.arange(12.0).reshape(3, 4)
    assert pixel_centres(place, np.array([[2.0, 1]])).tolist() == [[114.5, 48.5]]
    ax = draw_raster(plt.subplots()[1], image, place, title="", scale="plain")
    assert value_at(ax, 114.5, 48.5) == image[2, 1]
    plt.close("all")


def test_the_prediction_report_shows_what_was_written(spbss, charts, tmp_path):
    words = "--transform log --grid 50 --max-distance 60 --exceed Pb=50 --out o.csv"
    assert spbss(*PPM, *words.split()).out == ""
    text, written = (tmp_path / "o.csv.html").read_text(), pd.read_csv("o.csv")
    node = written.dropna().iloc[40]
    for title, column in {
        "Pb, prediction": "Pb",
        "Zn, standard deviation": "Zn_std",
        "Pb above 50": "Pb_above_50",
    }.items():
        assert value_at(titled(charts, title), node.x, node.y) == pytest.approx(node[column])
    table = pd.read_csv(FAULTS / "ppm.csv")
    field = sb.fit_field(table[["x", "y"]], table[["Cu", "Pb", "Zn"]], transform="log")
    scores = field.cross_validate()
    assert "not refitted" in text
    assert f"<td>{table.Cu.mean():.3g}<td>{table.Cu.mean() + scores.bias[0]:.3g}" in text
    assert (
        f"<td>Cu<td>{scores.rmse[0]:.3g}<td>{scores.rmse[0] / np.std(table.Cu.values):.2f}" in text
    )
    dots = titled(charts, "Cu, cross-validation").lines[0].get_data()
    assert_close(dots, [table.Cu + scores.errors[:, 0], table.Cu], 1e-4)
    assert text.count('alt="Variogram of') == 3


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [
        ("ppm", "x y --idw", "no error model"),
        ("ppm", "x --transform ilr --n-components 1", "in centred log-ratios"),
        ("partly_assayed", "x y --transform ilr --nan-policy omit", "59 of 120"),
        ("partly_assayed", "x y --transform log --nan-policy partial", "Gaps were filled"),
        ("drillholes", "x y z", "whole holes or lines, found from the coordinates"),
        ("drillholes", "x y z --fold-column hole", "the level at z = 20"),
    ],
)
def test_the_prediction_report_suits_the_run(spbss, charts, tmp_path, name, words, expected):
    rest = f"--coords {words} --grid 20 --out o.csv --report r.html"
    spbss("predict", FAULTS / f"{name}.csv", *rest.split())
    assert expected in (tmp_path / "r.html").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["o.csv", "r.html"]


def test_a_report_never_costs_the_prediction(spbss, charts, tmp_path):
    pd.read_csv(FAULTS / "ppm.csv")[:8].to_csv("few.csv", index=False)
    words = ["predict", "few.csv", "--coords", "x", "y", "--columns", "Cu", "--grid", 200, "--out"]
    spbss(*words, "o.csv")
    assert "There is none" in (tmp_path / "o.csv.html").read_text()
    assert "folds" in spbss(*words, "p.csv", "--cross-validate", status=1).err
    assert ".html" in spbss(*words, "p.csv", "--report", "few.csv", status=1).err
    assert "does not exist" in spbss(*words, "p.csv", "--report", "no/r.html", status=1).err
    spbss(*words, "q.csv", "--no-report")
    assert {path.name for path in tmp_path.iterdir()} == {"few.csv", "o.csv", "o.csv.html", "q.csv"}


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit --out .", "predict --grid 50 --out report"])
def test_a_browser_shows_the_pictures_and_fetches_nothing(spbss, tmp_path, command):
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("install Chromium")
    pd.read_csv(FAULTS / "ppm.csv").rename(columns={"Pb": HOSTILE}).to_csv("in.csv", index=False)
    spbss(*command.split(), "in.csv", "--coords", "x", "y")
    path, requests = tmp_path / "report.html", []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program).new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == path.read_text().count("<img ") >= 7
        assert min(widths) > 400
        assert HOSTILE in page.inner_text("body")
        first, second = (page.locator(".row:has(img + img) img").nth(i) for i in range(2))
        assert first.bounding_box()["y"] == second.bounding_box()["y"]
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert first.bounding_box()["width"] > 300
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
