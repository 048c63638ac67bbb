import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, polars, waves

COORDS, X = waves(p=4)
RINGS = sb.rings([0, 1, 2, 3])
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
    "polars": lambda a: polars().DataFrame(a),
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


def test_sources_that_cannot_be_told_apart():
    coords, noise = COORDS, np.random.default_rng(0).normal(size=(400, 6))
    assert sb.jd_sbss(coords, noise, RINGS).converged
    with pytest.warns(sb.ConvergenceWarning) as caught:
        fit = sb.jd_sbss(coords, noise, RINGS, max_sweeps=1)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert_close(fit.sources.T @ fit.sources / 400, np.eye(6))
