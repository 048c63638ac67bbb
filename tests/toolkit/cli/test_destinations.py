"""Outputs that are no plain new file: streams, links, protected files and shared folders."""

import errno
import os
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import geopandas
import pandas as pd
import pytest

from spbss_toolkit.io.replacing import Outputs
from support import FAULTS
from toolkit.cli.helpers import PPM

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's files")
MAP = "predict ppm.csv --coords x y --grid 200 --no-report --out"


@linux
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link.csv"])
def test_standard_output_that_is_appended_to_a_file_keeps_its_lines(name, tmp_path):
    (tmp_path / "link.csv").symlink_to("/dev/stdout")
    (tmp_path / "all.csv").write_text("earlier\n")
    words = f"{MAP} {name}".replace("ppm.csv", str(FAULTS / "ppm.csv")).split()
    with open(tmp_path / "all.csv", "a") as file:
        command = [sys.executable, "-m", "spbss_ext", *words]
        subprocess.run(command, stdout=file, cwd=tmp_path, check=True)
    assert (tmp_path / "all.csv").read_text().startswith("earlier\nx,y,Cu,")


@linux
@pytest.mark.parametrize("suffix", ["csv", "parquet", "tif"])
def test_a_named_pipe_gets_all_the_parts(run, suffix, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.cli.output.PART_ENTRIES", 60)
    os.mkfifo(pipe := Path(f"pipe.{suffix}"))
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    run(f"{MAP} {pipe}")
    run(f"{MAP} file.{suffix}")
    reader.join(10)
    assert received == [Path(f"file.{suffix}").read_bytes()]


def test_a_read_only_output_is_refused_before_the_work(run):
    Path("o.csv").write_text("kept")
    Path("o.csv").chmod(0o444)
    printed = run(f"{MAP} o.csv", status=1).err
    assert "it is read-only" in printed and "columns used" not in printed
    assert Path("o.csv").read_text() == "kept"


@linux
def test_an_output_keeps_its_owner_and_its_group(run):
    Path("o.csv").touch()
    try:
        os.chown("o.csv", 1234, 5678)
    except OSError:
        pytest.skip("this user cannot give a file away")
    run(f"{MAP} o.csv")
    assert (Path("o.csv").stat().st_uid, Path("o.csv").stat().st_gid) == (1234, 5678)


@pytest.mark.skipif(os.name != "posix", reason="only POSIX can lock a folder")
def test_runs_that_finish_together_leave_one_whole_set(tmp_path, monkeypatch):
    replace, ready = os.replace, threading.Barrier(2)

    def slowly(source, target):
        replace(source, target)
        time.sleep(0.02)

    def write(own, other, order):
        with Outputs() as outputs:
            for name in (*order, own):
                outputs.write_bytes(tmp_path / name, own.encode())
            outputs.remove(tmp_path / other, (tmp_path / "a").exists)
            ready.wait()

    monkeypatch.setattr(os, "replace", slowly)
    runs = [threading.Thread(target=write, args=w) for w in (("x", "y", "abc"), ("y", "x", "cba"))]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, runs))
    files = list(tmp_path.iterdir())
    assert len(files) == 4 and len({file.read_bytes() for file in files}) == 1


@linux
def test_a_link_loses_its_sidecars_and_a_loop_of_links_is_one_line(run):
    Path("store").mkdir()
    Path("o.tif").symlink_to("store/real.tif")
    Path("o.tif.ovr").touch()
    run(f"{MAP} o.tif")
    assert Path("o.tif").is_symlink() and Path("store/real.tif").is_file()
    assert not Path("o.tif.ovr").exists()
    Path("a.csv").symlink_to("b.csv")
    Path("b.csv").symlink_to("a.csv")
    for line in (f"{MAP} a.csv", f"{MAP} a.csv/o.csv", "fit ppm.csv --coords x y --out a.csv"):
        assert run(line, status=1).err.count("\n") == 1


@pytest.mark.parametrize("name", ["wow!/o.gpkg", "o!.geojson"])
def test_an_exclamation_mark_is_no_archive(run, name):
    Path("wow!").mkdir()
    PPM[["x", "y"]][:9].assign(geom="text").to_csv("at.csv", index=False)
    run(f"predict ppm.csv --coords x y --at at.csv --crs EPSG:32635 --no-report --out {name}")
    with open(name, "rb") as file:
        assert geopandas.read_file(file)["geom"].tolist() == ["text"] * 9
    run(f"predict ppm.csv --coords x y --at {name} --crs EPSG:32635 --no-report --out o.csv")
    assert len(pd.read_csv("o.csv")) == 9


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_columns_that_differ_only_in_case_are_refused_before_the_fit(run, suffix, monkeypatch):
    PPM.rename(columns={"Cu": "Co", "Pb": "CO"}).to_csv("in.csv", index=False)
    monkeypatch.setattr("spbss_toolkit.cli.predict._field", None)
    words = f"predict in.csv --coords x y --grid 200 --out o.{suffix}"
    assert "cannot tell the columns 'Co', 'CO'" in run(words, status=1).err


@pytest.mark.parametrize("suffix", ["gpkg", "xlsx"])
def test_a_projects_other_layers_and_sheets_are_not_lost(run, suffix, monkeypatch):
    line, path = f"{MAP} o.{suffix} --crs EPSG:32635", Path(f"o.{suffix}")
    run(line)
    run(line)  # our own output may be replaced
    if suffix == "gpkg":
        geopandas.read_file(path).to_file(path, layer="faults")
    else:
        with pd.ExcelWriter(path, mode="a") as book:
            PPM.to_excel(book, sheet_name="faults")
    before = path.read_bytes()
    monkeypatch.setattr("spbss_toolkit.cli.predict._field", None)
    assert "('faults'), and writing would replace" in run(line, status=1).err
    assert path.read_bytes() == before


@linux
def test_the_users_lock_on_the_folder_stops_nothing(tmp_path):
    import fcntl

    folder = os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    words = ["fit", FAULTS / "ppm.csv", "--coords", "x", "y", "--no-stability", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "spbss_ext", *words], check=True, timeout=120)
    os.close(folder)
    assert (tmp_path / "model.npz").is_file() and not list(tmp_path.glob(".*"))


@linux
def test_an_acl_is_kept(run):
    # The kernel's form: a version, and a tag, the rights and an id for each entry.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    Path("o.csv").touch()
    os.utime("o.csv", (0, 0))
    try:
        os.setxattr("o.csv", "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("this file system has no ACLs")
    run(f"{MAP} o.csv")
    assert os.getxattr("o.csv", "system.posix_acl_access") == acl
    assert Path("o.csv").stat().st_mtime > 0


def test_a_file_system_that_refuses_chmod(run, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    Path("o.csv").touch()
    monkeypatch.setattr(os, "chmod", refuse)
    run(f"{MAP} o.csv")
    assert "Cu" in pd.read_csv("o.csv")
