"""What a release offered and stored stays usable. The files in release/ are never regenerated."""

import importlib
import inspect
import json
import pickle
import pkgutil
import re

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, ROOT, assert_close, run_python, stored, waves

RELEASE = ROOT / "tests" / "release"
FOLDERS = {"0.1.0": RELEASE} | {v: RELEASE / v for v in ("0.2.0", "0.3.0", "0.4.0")}
SURFACES = {v: json.loads((folder / "surface.json").read_text()) for v, folder in FOLDERS.items()}
EXPECTED = np.load(RELEASE / "expected.npz")
TABLE = pd.read_csv(FAULTS / "ppm.csv")


def opened(name):
    return stored(RELEASE / name)


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in SURFACES for name in SURFACES[v] if name[0] == "."]
)
def test_a_released_name_takes_its_released_arguments(version, name):
    *path, last = name.split(".")[1:]
    owner = importlib.import_module("spbss_ext")
    for step in path:
        owner = getattr(owner, step)
    if last in getattr(owner, "__dataclass_fields__", {}):
        return
    found = getattr(owner, last)
    if not SURFACES[version][name]:
        return
    now = inspect.signature(found).parameters
    released = dict(SURFACES[version][name])
    in_order = [key for key, kind in released.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(in_order)] == in_order
    assert {key: now[key].kind.name for key in released} == released
    assert not [key for key in now if key not in released and now[key].default is now[key].empty]


@pytest.mark.parametrize("command", ["demo", "fit", "transform", "predict", "bench"])
def test_the_released_flags_remain(spbss, command):
    names = set().union(*SURFACES.values())
    released = {name.split()[2] for name in names if name.startswith(f"spbss {command} ")}
    assert len(released) > 1
    assert released <= set(re.findall(r"--[a-z-]+", spbss(command, "--help").out))


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
@pytest.mark.parametrize("name", ["fit_ilr", "field", "field_ilr"])
def test_a_stored_model_opens_whole_and_can_be_stored_again(name, suffix, tmp_path):
    model = opened(f"{name}.{suffix}")
    model.save(tmp_path / "again.npz")
    for each in (model, sb.load(tmp_path / "again.npz"), pickle.loads(pickle.dumps(model))):
        fit = each if name == "fit_ilr" else each.separation
        found = (
            fit.transform(EXPECTED["parts"]) if each is fit else each.predict(EXPECTED["at"]).mean
        )
        assert_close(found, EXPECTED[name], 1e-9)
        assert fit.to_frame().index.equals(TABLE.index)
        assert_close(fit.transform(TABLE), fit.sources)


def test_a_pickle_of_a_loaded_custom_kernel_opens():
    fit = opened("custom_kernel.pickle")
    assert fit.kernels[0].support == 150
    assert_close(fit.transform(TABLE), fit.sources)


def test_the_same_data_gives_the_stored_fit():
    released = opened("field.npz").separation
    fit = sb.jd_sbss(TABLE[["x", "y"]], TABLE[["Cu", "Pb", "Zn"]], released.kernels)
    assert_close(fit.unmixing, released.unmixing, 1e-9)


def test_auto_chooses_the_released_edges():
    for size, edges in json.loads((RELEASE / "auto_edges.json").read_text()).items():
        n, d = map(int, size.split())
        assert_close([ring.outer for ring in sb.jd_sbss(*waves(n, 2, d)).kernels], edges, 1e-14)


@pytest.mark.parametrize("version", FOLDERS)
def test_the_pickles_of_released_functions_and_classes_open(version):
    names = pickle.loads((FOLDERS[version] / "names.pickle").read_bytes())
    assert len(names) > 60
    for name, stored_name in names.items():
        assert pickle.loads(stored_name) is pkgutil.resolve_name(name)


@pytest.mark.parametrize("name", ["fit_field", "Ball", "io.read_table", "reference.jd_sbss"])
def test_such_a_pickle_opens_before_any_import(name):
    for folder in FOLDERS.values():
        one = pickle.loads((folder / "names.pickle").read_bytes())[f"spbss_ext.{name}"]
        code = f"import pickle; print(pickle.loads({one!r}).__name__)"
        assert run_python(code) == name.rpartition(".")[2]


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_a_stored_model_with_tied_scores_predicts_as_it_did(suffix):
    expected = np.load(FOLDERS["0.2.0"] / "expected.npz")
    prediction = stored(FOLDERS["0.2.0"] / f"ties.{suffix}").predict(expected["at"])
    assert_close(prediction.mean, expected["mean"], 1e-9)
    assert_close(prediction.std, expected["std"], 1e-9)


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_a_stored_model_with_gaps_predicts_as_it_did(suffix):
    expected = np.load(FOLDERS["0.3.0"] / "expected.npz")
    prediction = stored(FOLDERS["0.3.0"] / f"gaps.{suffix}").predict(expected["at"])
    assert_close(prediction.mean, expected["mean"], 1e-9)
    assert_close(prediction.std, expected["std"], 1e-9)


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_a_stored_refined_fit_and_its_stability_open_whole(suffix):
    expected = np.load(FOLDERS["0.3.0"] / "expected.npz")
    fit, held = (stored(FOLDERS["0.3.0"] / n) for n in (f"refined.{suffix}", "stability.pickle"))
    assert_close(fit.transform(TABLE), fit.sources)
    assert_close(fit.loadings, expected["loadings"])
    assert_close(held.scores, expected["scores"])
    assert "IC2" in fit.summary() and "1 of the 2 components is stable: IC1" in held.summary()


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_a_stored_model_of_factors_predicts_as_it_did(suffix):
    expected = np.load(FOLDERS["0.4.0"] / "expected.npz")
    field = stored(FOLDERS["0.4.0"] / f"factors.{suffix}")
    prediction = field.predict(expected["at"])
    assert_close(prediction.mean, expected["mean"], 1e-9)
    assert_close(prediction.std, expected["std"], 1e-9)
    assert_close(field.separation.transform(expected["rows"]), expected["sources"], 1e-9)
