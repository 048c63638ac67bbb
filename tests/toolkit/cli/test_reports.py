"""The two reports, as text and in a browser."""

import json
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, assert_close, factor_survey, lattice, scene, waves, write_tiff
from toolkit.cli.helpers import write_envi
from toolkit.cli.pictures import Report

HOSTILE = '<img src="missing.png" onerror="document.title=1">$'
PPM = ["predict", FAULTS / "ppm.csv", "--coords", "x", "y"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(spbss, coords, X, *words, **others):
    """Run spbss fit on variables that are named a, b, c, ..., and return its report and model."""
    table = pd.DataFrame(X, columns=list("abcdefghijklmnopqrst"[: X.shape[1]]))
    table.assign(x=coords[:, 0], y=coords[:, 1], **others).to_csv("in.csv", index=False)
    spbss("fit", "in.csv", "--coords", "x", "y", "--out", ".", *words)
    return Report("report.html"), sb.load("model.npz")


def test_every_signal_has_its_map_beside_its_loadings_and_the_rest_share_a_sheet(spbss):
    coords, X = waves(1500, 11)
    X = np.c_[X, np.random.default_rng(0).normal(size=(1500, 2))]
    report, fit = fitted(spbss, coords, X, "--no-stability")
    assert "stability of the components was not checked" in report.text
    assert "11 of the 13 components are more" in report.text
    assert report.named("Map of") == [f"IC{j + 1}" for j in range(11)]
    assert report.named("Small map of") == ["IC12", "IC13"]
    for j in range(11):
        report.chart(f"Map of IC{j + 1}").assert_shows(coords[:50], fit.sources[:50, j], 0.96)
        bars = report.chart(f"Loadings of IC{j + 1}").bars()
        expected = dict(zip(fit.columns, np.corrcoef(fit.sources[:, j], X.T)[0, 1:], strict=True))
        assert bars == pytest.approx({name: expected[name] for name in bars}, abs=2e-3)
        assert min(expected, key=lambda name: abs(expected[name])) not in bars


def test_the_report_opens_with_one_table_of_all_components(spbss):
    coords = waves(2000)[0]
    X = sb.simulate(coords, [sb.Matern(2, 1)] + [sb.Matern(0.25, 1)] * 2, random_state=1)
    pd.DataFrame(np.c_[coords, X], columns=[*"xyabc"]).to_csv("in.csv", index=False)
    words = ["in.csv", "--coords", "x", "y", "--kernels", "rings:0,1,2", "--json", "--out", "."]
    facts = json.loads(spbss("fit", *words).out)["stability"]
    report, fit = Report("report.html"), sb.load("model.npz")
    assert_close(facts["scores"], sb.stability(fit, coords, X).scores, 1e-6)
    assert facts["subspaces"] == [[1, 2]]
    assert "</h1>\n\n<p><b>1 of the 3 components is stable: IC1.</b>" in report.text
    assert report.text.index("<table") < report.text.index("<img")
    assert "only as a group: IC2, IC3" in report.text and "Try --refine" in report.text
    loadings, table = np.corrcoef(X.T, fit.sources.T)[:3, 3:], report.table()
    assert list(table["component"]) == ["IC1", "IC2", "IC3"]
    assert list(table["share"]) == [f"{share:.0%}" for share in np.mean(loadings**2, axis=0)]
    assert [float(cell[:4]) for cell in table["stability"]] == np.round(facts["scores"], 2).tolist()
    assert table["main variables"][0].endswith("little more than a")
    assert (report.named("Map of"), report.named("Small map of")) == (["IC1"], ["IC2", "IC3"])
    assert_close(pd.read_csv("loadings.csv", index_col=0), loadings)


def test_the_table_names_the_unused_column_that_a_component_follows(spbss):
    coords, rng = waves(1200)[0], np.random.default_rng(0)
    fields = sb.simulate(coords, [sb.Matern(2, 1), sb.Matern(0.25, 0.3)], random_state=0)
    batch = (coords[:, 0] / coords[:, 0].max() * 11.99).astype(int)
    campaign = np.array(["old", "new", "old"])[batch // 4]
    X = np.c_[(campaign == "new") + 0.2 * rng.normal(size=1200), fields] @ rng.normal(size=(3, 3))
    others = {
        "batch": [f"B{k}" for k in batch],  # which is nested in the campaign
        "campaign": campaign,
        "height": fields[:, 0] + rng.normal(size=1200),
        "crew": [f"C{k}" for k in rng.integers(200, size=1200)],  # whose means fit noise
    }
    report, fit = fitted(spbss, coords, X, "--refine", "gaussian", "--exclude", "height", **others)
    first, second, _ = np.abs(np.corrcoef(fit.sources.T, [campaign == "new", others["height"]]))[
        :3, 3:
    ]
    expected = {
        f"campaign ({max(first[0], second[0]):.2f})",
        f"height ({max(first[1], second[1]):.2f})",
    }
    assert set(report.table()["follows"][:2]) == expected and report.table()["follows"][2] == "none"
    assert " follows campaign" in report.text


def test_where_little_holds_the_factor_method_is_tried_and_its_command_gives_the_same(spbss):
    coords, X, _ = factor_survey(500)
    X[3, 0] = np.nan
    words = ["--kernels", "rings:0,2,4", "--transform", "log", "--nan-policy", "omit", "--pca", 15]
    report, _ = fitted(spbss, coords, np.exp(X), *words)
    promised = report.table(1)
    assert len(promised) >= 2 and all(", stable" in cell for cell in promised["stability"])
    spbss(*shlex.split(re.search("<pre>spbss (.*)</pre>", report.text)[1]))
    again = Report("factor/report.html")
    table = again.table()
    stable = table[table["stability"].str.contains(", stable")]
    stable = stable[~stable["main variables"].str.contains("nearly repeats")]
    assert stable.values.tolist() == promised.values.tolist()
    assert "factor method" not in again.text
    assert "factor method" not in fitted(spbss, coords, X[:, 1:8])[0].text  # too few variables


def test_stations_in_time_get_visible_symbols_and_a_time_series(spbss):
    stations, days = lattice(6, 5) * 10, pd.date_range("2020-01-01", periods=40)
    rng, course = np.random.default_rng(0), np.sin(np.arange(40) / 4)
    signal = (course[:, None] + stations[:, 0] / 25).ravel()
    X = np.c_[signal + 0.1 * rng.normal(size=1200), rng.normal(size=1200)]
    words = ["--time", "day", "--no-stability"]
    report, fit = fitted(spbss, np.tile(stations, (40, 1)), X, *words, day=days.repeat(30))
    by_day = fit.sources[:, 0].reshape(40, 30)
    for offset in (0, 0.6):  # a symbol is many pixels wide
        report.chart("Map of IC1").assert_shows(stations + offset, by_day.mean(axis=0))
    series = report.chart("Time series of IC1")
    assert_close(series.heights(-1), np.median(by_day, axis=1), 2e-3)
    assert "2020-01-20" in series.svg


def test_a_cube_gets_its_loadings_over_wavelength(spbss):
    cube, microns = scene(30, 40, p=20), np.r_[np.linspace(0.4, 0.9, 12), np.linspace(1.6, 2, 8)]
    listed = "{" + ", ".join(map(str, microns)) + "}"
    write_envi("in.img", cube, wavelength=listed, wavelength_units="Micrometers")
    spbss("fit", "in.img", "--no-stability", "--out", ".")
    chart = Report("report.html").chart("Loadings of IC1")
    assert "wavelength, nm" in chart.svg and chart.paths[-1].count("M") == 2
    assert_close(chart.points(-1)[:, 0], 1000 * microns, 1e-3)
    assert_close(chart.points(-1)[:, 1], sb.load("model.npz").loadings[:, 0], 3e-3)


def test_a_raster_is_drawn_in_the_units_of_its_crs(spbss):
    write_tiff("in.tif", scene(30, 40))
    spbss("fit", "in.tif", "--no-stability", "--out", ".")
    centres = (lattice(30, 40)[:, ::-1] + 0.5) * [30, -20] + [5e5, 7e6]
    expected = sb.load("model.npz").transform(scene(30, 40))[..., 0].ravel()
    Report("report.html").chart("Map of IC1").assert_shows(centres, expected)


def test_the_prediction_report_shows_what_was_written(spbss):
    words = "--transform log --grid 50 --max-distance 60 --exceed Pb=50 --out o.csv"
    assert spbss(*PPM, *words.split()).out == ""
    report, written = Report("o.csv.html"), pd.read_csv("o.csv")
    text = report.text
    for title, column in {
        "Pb, prediction": "Pb",
        "Zn, standard deviation": "Zn_std",
        "Pb above 50": "Pb_above_50",
    }.items():
        report.chart(title).assert_shows(written[["x", "y"]].values, written[column].values)
    table = pd.read_csv(FAULTS / "ppm.csv")
    field = sb.fit_field(table[["x", "y"]], table[["Cu", "Pb", "Zn"]], transform="log")
    scores = field.cross_validate(targets=written.dropna()[["x", "y"]])
    assert "not refitted" in text and "The folds were chosen to match the map" in text
    assert f"<td>{table.Cu.mean():.3g}<td>{table.Cu.mean() + scores.bias[0]:.3g}" in text
    assert (
        f"<td>Cu<td>{scores.rmse[0]:.3g}<td>{scores.rmse[0] / np.std(table.Cu.values):.2f}" in text
    )
    dots = report.chart("Cu, cross-validation").points(-1).T
    assert_close(dots, [table.Cu + scores.errors[:, 0], table.Cu], 2e-3)  # a tenth of a pixel
    assert text.count('alt="Variogram of') == 3


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [
        ("ppm", "x y --idw", "no error model"),
        ("ppm", "x --transform ilr --n-components 1", "in centred log-ratios"),
        ("partly_assayed", "x y --transform ilr --nan-policy omit", "59 of 120"),
        ("partly_assayed", "x y --transform log --nan-policy partial", "Gaps were filled"),
        ("drillholes", "x y z --cross-validate random", "whole holes or lines, found from the"),
        ("drillholes", "x y z --fold-column hole", "the level at z = 20"),
    ],
)
def test_the_prediction_report_suits_the_run(spbss, tmp_path, name, words, expected):
    rest = f"--coords {words} --grid 20 --out o.csv --report r.html"
    spbss("predict", FAULTS / f"{name}.csv", *rest.split())
    assert expected in (tmp_path / "r.html").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["o.csv", "r.html"]


def test_a_report_never_costs_the_prediction(spbss, tmp_path):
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
        assert min(widths) > 200 and max(widths) > 400
        assert HOSTILE in page.inner_text("body")
        first, second = (page.locator(".row:has(img + img) img").nth(i) for i in range(2))
        assert first.bounding_box()["y"] == second.bounding_box()["y"]
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert first.bounding_box()["width"] > 300
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_columns_are_followed_only_beyond_what_chance_gives(spbss):
    (coords, X), rng = waves(2000, 6), np.random.default_rng(0)
    others = {
        f"rare{k}": np.where(rng.random(2000) < 0.012, rng.random(2000), np.nan) for k in range(9)
    }
    others["sheet"] = [f"{x // 3:.0f}/{y // 3:.0f}" for x, y in coords]  # small areas
    others["bag"] = [f"b{k}" for k in rng.integers(390, size=2000)]
    report, _ = fitted(spbss, coords, X, "--no-stability", "--columns", *"abcdef", **others)
    assert set(report.table()["follows"]) == {"none"}


def test_the_factor_command_runs_after_an_alignment(spbss):
    coords, X, _ = factor_survey(500)
    sb.jd_sbss(coords, X).save("earlier.npz")
    report, _ = fitted(spbss, coords, X, "--align", "earlier.npz")
    assert "wrote" in spbss(*shlex.split(re.search("<pre>spbss (.*)</pre>", report.text)[1])).err
