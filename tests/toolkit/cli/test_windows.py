"""What is easy to get wrong on Windows. All but two of these tests run on every system."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from spbss_toolkit.cli import messages, targets
from support import assert_close
from toolkit.cli.helpers import CUBE, PPM, model

windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows locks an open file")
SPBSS = [sys.executable, "-m", "spbss_ext"]
MAP = "predict ppm.csv --coords x y --grid 200 --no-report --out"


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("name", ["höhe.nc", "δ/a.nc"])
def test_a_netcdf_file_may_have_any_name(run, name, form):
    axes = {"y": -30.0 * np.arange(30), "x": 30.0 * np.arange(40)}
    bands = {band: (("y", "x"), CUBE[..., j]) for j, band in enumerate("abcde")}
    xr.Dataset(bands, axes).to_netcdf("plain.nc", format=form)
    Path("δ").mkdir()
    os.rename("plain.nc", name)
    run(f"fit {name} --no-stability")
    assert_close(model().mean, CUBE.mean(axis=(0, 1)))
    os.remove(name)  # which Windows would refuse if it were still open


@windows
def test_an_output_that_is_open_elsewhere_is_refused_before_the_work(run):
    Path("o.csv").write_text("kept")
    with open("o.csv"):
        printed = run(f"{MAP} o.csv", status=1).err
    assert "close it" in printed and "columns used" not in printed
    assert os.listdir() == ["o.csv"] and Path("o.csv").read_text() == "kept"


@windows
def test_an_output_that_is_opened_during_the_work_leaves_no_draft(tmp_path):
    from spbss_toolkit.io.replacing import Outputs

    (path := tmp_path / "o.csv").write_text("kept")
    outputs = Outputs()
    outputs.write_bytes(path, b"new")
    with open(path), pytest.raises(OSError, match="cannot replace"), outputs:
        pass
    assert os.listdir(tmp_path) == ["o.csv"] and path.read_text() == "kept"


def test_a_suggested_command_survives_the_shell(tmp_path):
    words = ["Cu (ppm)", "a&b", "<0.5", "it's", str(tmp_path / "my data"), "x,y", "plain"]
    (tmp_path / "show.py").write_text("import sys; print(sys.argv[1:])")
    line = messages.command_line([sys.executable, "show.py", *words])
    printed = subprocess.check_output(line, shell=True, cwd=tmp_path, text=True)
    assert printed.strip() == str(words)


def test_redirected_output_keeps_its_letters(tmp_path):
    PPM.rename(columns={"Cu": "δ18O", "Pb": "µg/g"}).to_csv(tmp_path / "in.csv", index=False)
    words = ["predict", "in.csv", "--coords", "x", "y", "--grid", "200", "--idw", "--no-report"]
    done = subprocess.run([*SPBSS, *words, "--out", "o.csv"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and "δ18O, µg/g" in done.stderr.decode()


def test_a_closed_pipe_ends_the_command_in_silence():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*SPBSS, "bench", "--sites", "200"], **pipes) as child:
        child.stdout.close()
        assert child.stderr.read() == b"" and child.wait() == 1


def test_the_null_device_takes_an_output(run):
    assert "wrote" in run(f"{MAP} {os.devnull}").err and os.listdir() == []


def test_the_size_of_a_grid_is_held_to_the_machine_s_memory(run, monkeypatch):
    assert 1e8 < targets._memory_limit() < 1e14
    monkeypatch.setattr(targets, "VARIABLE_BYTES", 10**14)
    assert re.search(r"need over \S+ of [\d.]+ GB", run(f"{MAP} o.csv", status=1).err)
