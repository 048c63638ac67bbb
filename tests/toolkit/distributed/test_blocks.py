"""Reading partitions: gaps, empty ones, and whether coords and X correspond."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close
from toolkit.distributed.clustered import COORDS, ORDER, X, assert_same_fit


def test_frames_with_gaps_and_empty_partitions(tmp_path):
    table = pd.DataFrame(np.c_[COORDS, X], columns=list("xyabc"))
    table.loc[5000, "b"] = np.nan
    frame = dd.from_pandas(table, 9)
    frame, table = frame.map_partitions(lambda part: part.loc[1000:]), table[1000:]
    given = frame[["x", "y"]], frame[list("abc")]
    with pytest.raises(ValueError, match=r"block 5.*\(5000\), column 'b'"):
        sb.distributed.jd_sbss(*given, "ball:2")
    fit = sb.distributed.jd_sbss(*given, nan_policy="omit")
    assert fit.columns == ("a", "b", "c")
    assert 5 < fit.pair_counts.sum() / 8000 < 400
    assert_same_fit(
        fit, sb.jd_sbss(table[["x", "y"]], table[list("abc")], fit.kernels, nan_policy="omit")
    )
    fit.save(tmp_path / "m.npz")
    assert sb.load(tmp_path / "m.npz").sources is None


TABLE = pd.DataFrame(np.c_[COORDS, X], columns=list("xyabc")).assign(key=ORDER)


@pytest.mark.parametrize("call", [sb.jd_sbss, sb.distributed.jd_sbss])
@pytest.mark.parametrize(
    "change",
    [
        lambda f: f,
        lambda f: f[f.key > 900],
        lambda f: f.assign(a=f.a + f.unused3),
        lambda f: f.astype({"a": "float32"}),
        lambda f: f.dropna(subset=["unused5"]),
    ],
)
def test_a_parquet_frame_that_was_changed(change, call, tmp_path):
    table = TABLE.assign(**{f"unused{j}": np.cos(j * ORDER) for j in range(20)})
    table.loc[::7, "unused5"] = np.nan
    dd.from_pandas(table, 6).to_parquet(tmp_path, write_index=False)
    frame, table = change(dd.read_parquet(tmp_path)), change(table)
    fit = call(frame[["x", "y"]], frame[list("abc")], "rings:0,1,2")
    expected = sb.jd_sbss(table[["x", "y"]], table[list("abc")], "rings:0,1,2")
    assert_close(np.asarray(fit.sources), expected.sources, 1e-8)
    if call is sb.distributed.jd_sbss:
        assert fit.sources.chunks[0] == tuple(frame.map_partitions(len).compute())


def merged():
    parts = (dd.from_pandas(TABLE[[*names, "key"]], 6) for names in ("xy", "abc"))
    return dd.merge(*parts, on="key", shuffle_method="disk")


@pytest.mark.parametrize(
    "make", [merged, lambda: dd.from_pandas(TABLE, 6).shuffle("key", shuffle_method="disk")]
)
def test_frames_fresh_from_a_shuffle_stay_paired(make):
    frame, expected = make(), sb.jd_sbss(COORDS, X, "rings:0,1,2")
    for values in (frame[list("abc")], frame[list("abc")] + 1):
        given = frame[["x", "y"]], values, "rings:0,1,2"
        assert_close(sb.jd_sbss(*given).unmixing, expected.unmixing, 1e-8)
        with pytest.warns(sb.DataWarning, match="cannot be joined .* persist"):
            assert_close(sb.distributed.jd_sbss(*given).unmixing, expected.unmixing, 1e-8)
    frame = frame.persist()
    fit = sb.distributed.jd_sbss(frame[["x", "y"]], frame[list("abc")], "rings:0,1,2")
    assert_close(fit.sources.compute(), fit.transform(frame.compute()), 1e-8)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        (lambda f: (f[["x", "y"]].values, f[list("abc")].values), ValueError),
        (lambda f: (f[["x", "y"]], f[list("abc")].to_dask_array(lengths=True)), ValueError),
        (lambda f: (COORDS, f[list("abc")]), ValueError),
        (lambda f: (f.shuffle("x")[["x", "y"]], f[list("abc")]), ValueError),
        (lambda f: (f[["x", "y"]], merged().dropna().shuffle("key")[["a"]]), ValueError),
        (lambda f: (TABLE[["x", "y"]], f[list("abc")]), TypeError),
    ],
)
def test_rows_that_cannot_be_shown_to_pair_up_are_refused(given, error):
    with pytest.raises(error, match="from one Dask frame"):
        sb.distributed.jd_sbss(*given(merged()), "ball:1")


def test_frames_that_were_filtered_apart_are_refused():
    frame = dd.from_pandas(TABLE.assign(odd=np.arange(9000) % 2), 3)
    with pytest.raises(ValueError, match="different row labels"):
        sb.distributed.jd_sbss(frame[frame.odd == 0][["x", "y"]], frame[frame.odd == 1][["a"]])


def test_the_warning_of_a_merge_needs_no_row_in_the_first_partition():
    frame = merged().map_partitions(
        lambda part, partition_info=None: part[
            : 0 if not (partition_info or {}).get("number") else None
        ]
    )
    with pytest.warns(sb.DataWarning, match="cannot be joined"):
        sb.distributed.jd_sbss(frame[["x", "y"]], frame[list("abc")], "rings:0,1,2")


EVEN = np.arange(len(X)) % 2 == 0


@pytest.mark.parametrize("call", [sb.jd_sbss, sb.distributed.jd_sbss])
@pytest.mark.parametrize(
    "pick",
    [
        lambda A: (A[:, :2], A[:, [2, 3, 4]]),
        lambda A: (A[:, [0, 1]][EVEN], A[EVEN][:, 2:]),
        lambda A: (A[ORDER, :2], A[:, 2:][ORDER]),
        lambda A: (A[:, :2], A[:, 2:].rechunk(700) if hasattr(A, "dask") else A[:, 2:]),
    ],
)
def test_what_is_done_to_an_array_is_no_shuffle(pick, call):
    A = np.c_[COORDS, X]
    fit = call(*pick(da.from_array(A, (2000, 2))), "rings:0,1,2")
    assert_close(fit.unmixing, sb.jd_sbss(*pick(A), "rings:0,1,2").unmixing, 1e-8)
