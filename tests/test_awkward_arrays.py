import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import reference
from support import assert_close, assert_same_sources, waves

COORDS, X = waves(p=4)
RINGS = sb.rings([0, 1, 2, 3])
FIT = sb.jd_sbss(COORDS, X, RINGS)
entry_points = pytest.mark.parametrize("call", [sb.jd_sbss, sb.local_covariances])


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    return np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)


FORMS = {
    "integer": lambda a: a.astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "unaligned": unaligned,
    "big-endian": lambda a: a.astype(">f8"),
    "list": np.ndarray.tolist,
    "objects": lambda a: a.astype(object),
    "masked": np.ma.masked_invalid,
    "pandas": lambda a: pytest.importorskip("pandas").DataFrame(a),
    "nullable": lambda a: pytest.importorskip("pandas").DataFrame(a).astype("Int64"),
    "polars": lambda a: pytest.importorskip("polars").DataFrame(a),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_storage_gives_the_same_bits_and_is_left_alone(form):
    coords, data = np.round(COORDS * 100), np.round(X * 100)
    expected = sb.jd_sbss(coords, data, "rings:0,100,200")
    given = FORMS[form](coords.copy()), FORMS[form](data.copy())
    fit = sb.jd_sbss(*given, "rings:0,100,200")
    assert (fit.sources == expected.sources).all()
    assert (fit.transform(given[1]) == expected.sources).all()
    assert (np.asarray(given[0]) == coords).all()
    assert (np.asarray(given[1]) == data).all()


def test_coarse_float32_coordinates_warn():
    with pytest.warns(sb.KernelWarning, match="float32"):
        sb.jd_sbss((COORDS + 7.7e6).astype(np.float32), X, RINGS)


@entry_points
@pytest.mark.parametrize("argument", ["coords", "X"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, np.ma.masked])
def test_a_missing_cell_is_named_or_left_out(call, argument, value):
    given = {"coords": np.ma.array(COORDS, copy=True), "X": np.ma.array(X, copy=True)}
    given[argument][17, 1] = value
    with pytest.raises(ValueError, match=f"{argument} has .* row 17, column 1.*nan_policy"):
        call(**given, kernels=RINGS)
    result = call(**given, kernels=RINGS, nan_policy="omit")
    expected = call(np.delete(COORDS, 17, 0), np.delete(X, 17, 0), RINGS)
    if call is sb.jd_sbss:
        result, expected = result.sources, np.insert(expected.sources, 17, np.nan, 0)
    assert_close(result, expected)


def test_omitted_rows_leave_a_weight_matrix_too():
    gappy = X.copy()
    gappy[5] = np.nan
    near = np.linalg.norm(COORDS[:, None] - COORDS[None], axis=2) <= 2
    fits = [sb.jd_sbss(COORDS, gappy, k, nan_policy="omit") for k in (sb.Weights(near), "ball:2")]
    assert_close(fits[0].sources, fits[1].sources)


@entry_points
@pytest.mark.parametrize(
    ("coords", "data", "error", "message"),
    [
        (COORDS.T, X, ValueError, r"\(2, 400\).*\(400, 4\).*coords\.T"),
        (COORDS, X.T, ValueError, r"X\.T"),
        (COORDS[1:], X, ValueError, r"\(399, 2\).*\(400, 4\)"),
        (COORDS, X + 1j, TypeError, r"\(400, 4\).*complex"),
        (COORDS.astype(str), X, TypeError, r"\(400, 2\).*text"),
        (COORDS, X[:, :, None], ValueError, r"\(400, 4, 1\)"),
        (COORDS[:0], X[:0], ValueError, r"\(0, 2\)"),
        (COORDS * 1e300, X, ValueError, "too large"),
        (COORDS, X * 1e300, ValueError, "too large"),
    ],
)
def test_wrong_shapes_and_types(call, coords, data, error, message):
    with pytest.raises(error, match=message):
        call(coords, data, RINGS)


def test_too_few_rows():
    with pytest.raises(ValueError, match=r"\(4, 4\).*more rows"):
        sb.jd_sbss(COORDS[:4], X[:4])


@pytest.mark.parametrize(
    ("coords", "data"),
    [(COORDS, X + 1e8), (COORDS, X * [1e-9, 1e-3, 1e3, 1e9]), (COORDS + 7.7e6, X)],
)
def test_offsets_and_scales(coords, data):
    assert_same_sources(sb.jd_sbss(coords, data, RINGS).sources, FIT.sources, 1e-6)


def test_nearly_collinear_columns_keep_their_accuracy():
    data = X.copy()
    data[:, 3] = X[:, 0] + 1e-5 * X[:, 3]
    assert_same_sources(sb.jd_sbss(COORDS, data, RINGS).sources, FIT.sources, 1e-8)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (np.full(400, 0.1), "column 4 is constant"),
        (np.zeros(400), "column 4 is constant"),
        (0.3 + np.arange(400) % 2 * 5.6e-17, "column 4 is constant"),
        (X[:, 1], "columns 1, 4 are linearly dependent"),
        (X[:, 1] - 2 * X[:, 2] + 1e9, "columns 1, 2, 4 are linearly dependent"),
        (100 - X.sum(axis=1), "constant sum"),
    ],
)
def test_a_redundant_column_adds_no_component(extra, message):
    data = np.column_stack([X, extra])
    with pytest.warns(sb.RankWarning, match=message):
        fit = sb.jd_sbss(COORDS, data, RINGS)
    assert_same_sources(fit.sources, FIT.sources, 1e-6)
    assert_close(fit.unmixing @ fit.mixing, np.eye(4))
    assert_close(fit.inverse_transform(fit.sources), data, 1e-9)


@pytest.mark.parametrize(
    "store",
    [
        lambda a: a,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.float32).astype(float),
        lambda a: a.round(2),
        lambda a: np.char.mod("%.5g", a).astype(float),
    ],
)
@pytest.mark.parametrize("kind", ["percent", "clr"])
def test_closed_data_never_yields_its_rounding_noise(store, kind):
    parts = np.exp(X / 3)
    closed = 100 * parts / parts.sum(axis=1, keepdims=True)
    data = closed if kind == "percent" else X - X.mean(axis=1, keepdims=True)
    with pytest.warns(sb.RankWarning, match="constant sum"):
        assert sb.jd_sbss(COORDS, store(data), RINGS).sources.shape == (400, 3)


def test_many_points_at_one_site():
    rng = np.random.default_rng(0)
    coords, data = rng.uniform(0, 220, (50_000, 2)), rng.normal(size=(50_000, 2))
    coords[:2000] = -10
    ball, ring = sb.local_covariances(coords, data, ["ball:1", "ring:0:1"], center=False)
    total, rest = data[:2000].sum(axis=0), data[2000:]
    assert_close(ball - ring, (np.outer(total, total) + rest.T @ rest) / 50_000)
    counts = sb.jd_sbss(coords, data, ["ball:1", "ring:0:1"]).pair_counts
    assert counts[0] - counts[1] == 2000 * 1999 // 2


def test_points_on_a_line_and_a_far_outlier():
    along = np.random.default_rng(0).uniform(0, 400, 400)
    along[0] = 1e9
    fit = sb.jd_sbss(np.column_stack([along, np.ones(400)]), X, RINGS)
    assert_close(fit.sources, reference.jd_sbss(along, X, RINGS).sources, 1e-7)


@entry_points
def test_kernels_without_pairs(call):
    for kernel in ("ball:2", "ring:1:2", "gauss:1"):
        with pytest.raises(ValueError, match=r"\(.*\) holds no pair.*neighbour is 4\.\d+e\+04"):
            call(COORDS * 1e5, X, kernel)
    with pytest.warns(sb.KernelWarning, match=r"Ring\(500, 600\) holds no pair"):
        call(COORDS, X, [*RINGS, sb.Ring(500, 600)], scatter="normalized")


@entry_points
@pytest.mark.parametrize("kernel", [sb.Ball(5000), sb.Ring(0, 5000), sb.Gauss(5000)])
def test_kernels_with_every_pair(call, kernel):
    with pytest.raises(ValueError, match=r"5000\) holds every pair.*extent of the data is 28\."):
        call(COORDS, X, [sb.Ball(1), kernel])


def test_sources_that_cannot_be_told_apart():
    coords, noise = COORDS, np.random.default_rng(0).normal(size=(400, 6))
    assert sb.jd_sbss(coords, noise, RINGS).converged
    with pytest.warns(sb.ConvergenceWarning) as caught:
        fit = sb.jd_sbss(coords, noise, RINGS, max_sweeps=1)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert_close(fit.sources.T @ fit.sources / 400, np.eye(6))


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match="5000 variables exceed"):
        sb.jd_sbss([0, 1], np.zeros((2, 5000)))
    with pytest.raises(ValueError, match="kernels exceed"):
        sb.jd_sbss(COORDS, X, [sb.Ball(1)] * 1001)
    with pytest.raises(ValueError, match="entries"):
        sb.local_covariances(COORDS, np.ones((400, 1000)), [sb.Ball(1)] * 200)
    with pytest.raises(ValueError, match=r"Gauss\(500\) reaches about .* pairs"):
        sb.jd_sbss(*waves(600_000, p=1), "gauss:500")
    monkeypatch.setenv("SPBSS_MAX_PAIRS", "100")
    with pytest.raises(ValueError, match="SPBSS_MAX_PAIRS"):
        sb.jd_sbss(COORDS, X, RINGS)


@pytest.mark.parametrize(
    "option", [{"n_threads": 0}, {"nan_policy": "drop"}, {"scatter": "x"}, {"metric": "manhattan"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sb.jd_sbss(COORDS, X, RINGS, **option)
