"""`align` keeps the numbers and the signs of the components from one fit to the next."""

import io
import json
import pickle
from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import csr_array

import spbss_ext as sb
from support import FAULTS, assert_close, factor_survey, scene, waves, write_tiff

pytestmark = pytest.mark.filterwarnings("ignore:noise hides")  # the differences of noisy waves

COORDS, X = waves(500, 5)
CUBE = scene(30, 40, p=4)
MANY = factor_survey()[:2]
FITS = {
    "plain": lambda: (sb.jd_sbss(COORDS, X), X),
    "refined": lambda: (sb.jd_sbss(COORDS, X, refine=True), X),
    "reduced": lambda: (sb.jd_sbss(COORDS, X, n_components=3), X),
    "sparse": lambda: (sb.jd_sbss(COORDS, csr_array(X), pca=3), csr_array(X)),
    "composition": lambda: (sb.jd_sbss(COORDS, np.exp(X / 5), transform="ilr"), np.exp(X / 5)),
    "robust": lambda: (sb.robust_sbss(COORDS, X), X),
    "nonstationary": lambda: (sb.nonstationary_sbss(COORDS, X, (2, 2)), X),
    "factor": lambda: (sb.factor_sbss(*MANY, n_components=5), MANY[1]),
    "raster": lambda: (sb.jd_sbss_grid(CUBE), CUBE),
    "lazy": lambda: (sb.distributed.jd_sbss(COORDS, da.from_array(X, (150, 5))), da.from_array(X)),
}


def shuffled(fit):
    """Move every component on by one place, and flip the first two."""
    r = len(fit.unmixing)
    order, signs = np.roll(np.arange(r), 1), np.where(np.arange(r) < 2, -1.0, 1.0)
    moved = replace(
        fit,
        unmixing=fit.unmixing[order] * signs[:, None],
        mixing=fit.mixing[:, order] * signs,
        sources=fit.sources[..., order] * signs,
        diagonalized=fit.diagonalized[:, order][:, :, order] * np.outer(signs, signs),
    )
    return moved, order, signs


def saved(fit):
    fit.save(file := io.BytesIO())
    file.seek(0)
    return sb.load(file)


@pytest.mark.parametrize("name", FITS)
def test_aligning_a_shuffled_fit_gives_back_every_array(name):
    fit, data = FITS[name]()
    other, order, signs = shuffled(pickle.loads(pickle.dumps(fit)))
    assert (other.loadings == fit.loadings[:, order] * signs).all()
    aligned = other.align(fit, data)
    assert fit.agreement is None and np.allclose(aligned.agreement, 1)
    assert (np.asarray(aligned.sources) == np.asarray(fit.sources)).all()
    assert type(aligned.sources) is type(fit.sources)
    for each in (aligned, saved(aligned), pickle.loads(pickle.dumps(aligned))):
        for key in ("unmixing", "mixing", "diagonalized", "loadings", "_covariance", "_alike"):
            assert np.array_equal(getattr(each, key), getattr(fit, key)), key
        assert (each.agreement == aligned.agreement).all()


def test_what_is_said_of_a_component_moves_with_it():
    rng = np.random.default_rng(0)
    data = np.c_[sb.simulate(COORDS, [sb.Matern(2, 1)], random_state=0), rng.normal(size=(500, 2))]
    fit = sb.jd_sbss(COORDS, data, refine="gaussian")
    target, order, _ = shuffled(fit)
    aligned = fit.align(target, data)
    assert "cannot tell IC2 from IC3" in fit.summary()
    assert "cannot tell IC1 from IC3" in aligned.summary()
    before, after = (sb.stability(each, COORDS, data).scores for each in (fit, aligned))
    assert_close(after, before[order])


def test_standard_errors_move_too():
    fit = sb.jd_sbss(COORDS, X[:, :3], "rings:0,1,2")
    target, order, _ = shuffled(fit)
    errors = sb.standard_errors(fit.align(target, X[:, :3]), COORDS)
    assert_close(errors, sb.standard_errors(fit, COORDS)[order], 1e-3)


def test_the_agreement_is_the_correlation_and_new_components_come_last():
    previous = shuffled(sb.jd_sbss(COORDS[:150], X[:150], n_components=3))[0]
    aligned = sb.jd_sbss(COORDS, X).align(previous, X)
    expected = np.corrcoef(aligned.sources.T[:3], previous.transform(X).T).diagonal(3)
    assert_close(aligned.agreement, np.r_[expected, np.nan, np.nan])
    assert json.dumps(aligned.to_dict()["agreement"][3:], allow_nan=False) == "[null, null]"
    assert "no partner: IC4, IC5" in " ".join(aligned.summary().split())
    assert "changed, by their correlation with it: IC2 (0.89)." in " ".join(
        replace(aligned, agreement=np.array([0.91, 0.89, 1, 1, 1])).summary().split()
    )
    with pytest.raises(ValueError, match="has 3 components and the previous one 5"):
        previous.align(aligned, X)
    with pytest.raises(TypeError, match=r"pass its \.separation"):
        aligned.align(sb.fit_field(COORDS[:60], X[:60, :2]), X)
    with pytest.raises(ValueError, match="0 complete rows"):
        aligned.align(previous, X * np.nan)


def test_frames_are_matched_by_name_and_may_be_lazy():
    frame = pd.DataFrame(X, columns=list("abcde"))
    previous = sb.jd_sbss(COORDS, frame[list("edca")])
    fit = sb.jd_sbss(COORDS, frame)
    lazy = fit.align(previous, dd.from_pandas(frame, npartitions=4))
    assert_close(lazy.agreement, fit.align(previous, frame).agreement)


@pytest.mark.filterwarnings("ignore:band 0 is around")
def test_outliers_and_masked_pixels_have_no_say():
    previous, spoiled = shuffled(sb.jd_sbss_grid(CUBE, refine=True))[0], CUBE.copy()
    mask = np.ones(CUBE.shape[:2], bool)
    mask[:3], spoiled[:3], spoiled[20, 20, 0] = False, 1e5, 1e6
    aligned = sb.jd_sbss_grid(spoiled, mask=mask, refine=True).align(previous, spoiled)
    used = mask & ~aligned.outliers
    expected = np.corrcoef(aligned.sources[used].T, previous.sources[used].T).diagonal(4)
    assert_close(aligned.agreement, expected)


def test_labelled_sources_and_those_on_disk_stay_so(tmp_path):
    target = shuffled(sb.jd_sbss_grid(CUBE))[0]
    labelled = xr.DataArray(np.moveaxis(CUBE, 2, 0), dims=("band", "y", "x")).chunk(y=10)
    sources = sb.distributed.jd_sbss_grid(labelled).align(target, labelled).sources
    assert sources.chunks and list(sources["component"].values) == target.component_names
    assert_close(sources.transpose("y", "x", ...).values, target.sources, 1e-7)
    out = np.memmap(tmp_path / "sources", np.float32, "w+", shape=CUBE.shape)
    sources = sb.jd_sbss_grid(CUBE, out=out).align(target, CUBE).sources
    assert isinstance(sources, np.memmap)
    assert_close(np.array(sources), target.sources, 1e-6)


@pytest.mark.parametrize("kind", ["table", "scene"])
def test_the_command_aligns_with_the_model_that_it_replaces(kind, spbss, tmp_path):
    words = [FAULTS / "ppm.csv", "--coords", "x", "y"]
    if kind == "scene":
        write_tiff(tmp_path / "scene.tif", CUBE)
        words = [tmp_path / "scene.tif"]
    words, model = ["fit", *words, "--out", tmp_path, "--no-stability"], tmp_path / "model.npz"
    spbss(*words)
    fit = sb.load(model)
    target = shuffled(replace(fit, sources=np.zeros((1, len(fit.unmixing)))))[0]
    target.save(model, sources=False)
    printed = spbss(*words, "--align", model, "--json")
    facts, again = json.loads(printed.out), sb.load(model)
    assert_close(again.unmixing, target.unmixing)
    assert np.allclose(facts["agreement"], 1) and facts.keys() > again.to_dict().keys()
    assert "numbered as in an earlier fit" in printed.err
    assert "numbered as in an earlier fit" in (tmp_path / "report.html").read_text("utf-8")
    assert "cannot be kept" in spbss(*words, "--align", model, "--n-components", 1, status=1).err


def test_a_gross_row_does_not_feign_agreement_where_the_fits_own_mask_cannot_be_used():
    previous, values = sb.jd_sbss(COORDS, X), X @ np.random.default_rng(0).normal(size=(5, 5))
    clean = np.arange(500) != 5
    values[5] *= 1000
    fit = sb.jd_sbss(COORDS, values, refine=True)
    fit.save(file := io.BytesIO(), sources=False)
    for each, rows in ((fit, slice(-1)), (sb.load(io.BytesIO(file.getvalue())), slice(None))):
        aligned, used = each.align(previous, values[rows]), values[rows][clean[rows]]
        sources = [(used - one.mean) @ one.unmixing.T for one in (aligned, previous)]
        assert_close(aligned.agreement, np.corrcoef(*sources, rowvar=False).diagonal(5))
