"""A run replaces all its outputs with whole files, or leaves the old ones as they were."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import spbss_ext as sb
from support import FAULTS, SANITIZED, run_python, waves, write_tiff
from toolkit.cli.helpers import CUBE, PPM

posix = pytest.mark.skipif(os.name != "posix" or SANITIZED, reason="needs plain POSIX")
COMMAND = [sys.executable, "-m", "spbss_ext"]
PREDICT = f"predict {FAULTS / 'ppm.csv'} --coords x y --crs EPSG:3067 --grid 60 --idw --no-report"
SUFFIXES = "csv csv.gz tsv xlsx parquet geoparquet gpkg geojson tif"


def contents(folder="."):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


@posix
@pytest.mark.slow
def test_a_disk_that_fills_at_any_point_leaves_the_old_files(tmp_path):
    write_tiff(tmp_path / "scene.tif", CUBE)
    (tmp_path / "out").mkdir()
    lines = [f"{PREDICT} --out out/o.{suffix}" for suffix in SUFFIXES.split()]
    lines += ["fit scene.tif --no-stability --out out", "transform m.npz scene.tif --out out/t.tif"]
    lines += [f"fit {FAULTS / 'ppm.csv'} --coords x y --no-stability --out out"]
    code = f"""
        import contextlib, io, os, resource, shutil
        from pathlib import Path
        from spbss_toolkit.cli import fit, main
        fit.report = lambda *_: "a short report"
        os.chdir({str(tmp_path)!r})
        for line in {lines!r}:
            assert main(line.split()) == 0
            if Path("out/model.npz").exists():
                shutil.copy("out/model.npz", "m.npz")
            size = max(path.stat().st_size for path in Path("out").iterdir())
            for path in Path("out").iterdir():
                path.write_bytes(b"old")
            old = {{path: b"old" for path in Path("out").iterdir()}}
            # Compressed files hold the time of day, so their size may vary by a few bytes.
            last = size - (9 if line.endswith(("xlsx", "gz")) else 1)
            for limit in (0, 100, size // 2, size * 4 // 5, size * 19 // 20, size - 200, last):
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
                with contextlib.redirect_stderr(io.StringIO()) as printed:
                    status = main(line.split())
                resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
                assert status == 1, (line, limit, size)
                assert "error: " in printed.getvalue()
                assert {{path: path.read_bytes() for path in Path("out").iterdir()}} == old
            shutil.rmtree("out")
            os.mkdir("out")
        print("whole")
    """
    assert run_python(code, timeout=300) == "whole"


@pytest.mark.parametrize(
    "line",
    [
        "predict a.csv --coords x y --grid 50 --out a.csv",
        "predict a.csv --coords x y --at b.csv --out link.csv",
        "predict a.csv --coords x y --grid 50 --mask m.geojson --out m.geojson",
        "transform model.npz a.csv --out a.csv",
        "fit sources.csv --coords x y",
    ],
)
def test_an_input_is_never_replaced(run, line):
    for name in ("a.csv", "b.csv", "sources.csv"):
        PPM.to_csv(name, index=False)
    os.link("b.csv", "link.csv")
    shutil.copy(FAULTS / "lease.geojson", "m.geojson")
    before = contents()
    printed = run(line, status=1).err
    assert "is an input" in printed
    assert "rows" not in printed
    assert contents() == before


@pytest.mark.parametrize("held", ["sources.csv", "model.npz", "report.html"])
@pytest.mark.parametrize("links", [True, False])
def test_if_one_file_cannot_be_replaced_none_is(run, monkeypatch, held, links):
    run("fit ppm.csv --coords x y --no-stability")
    Path("mixing.csv").unlink()
    before, replace, target = contents(), os.replace, Path(held).resolve()

    def refusing(source, destination):
        if target in (Path(source), Path(destination)):
            raise PermissionError(13, "Permission denied")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", refusing)
    if not links:
        monkeypatch.setattr(os, "link", lambda *_: refusing(target, target))
    printed = run("fit ppm.csv --coords x y --no-stability --transform log", status=1).err
    assert f"cannot replace {target}: Permission denied" in printed
    assert contents() == before


def test_a_second_run_leaves_nothing_stale(run):
    write_tiff("scene.tif", CUBE)
    run("fit scene.tif --no-stability --refine gaussian")
    for name in ("sources.tif.ovr", "sources.tif.aux.xml", "outliers.tif.ovr", "notes.txt"):
        Path(name).touch()
    own = {"unmixing.csv", "mixing.csv", "loadings.csv", "model.npz", "report.html"}
    own |= {"scene.tif", "notes.txt"}
    run("fit scene.tif --no-stability")
    assert set(contents()) == own | {"sources.tif"}
    run("fit ppm.csv --coords x y --no-stability")
    assert set(contents()) == own | {"sources.csv"}


def test_the_report_of_earlier_maps_goes_but_another_page_stays(spbss, tmp_path):
    words, page = [*PREDICT.split(), "--out", tmp_path / "o.csv"], tmp_path / "o.csv.html"
    spbss(*(word for word in words if word != "--no-report"))
    assert page.exists()
    spbss(*words)
    assert not page.exists()
    page.write_text("mine")
    spbss(*words)
    assert page.read_text() == "mine"


@pytest.mark.skipif(sys.platform != "linux", reason="needs a folder that even root cannot write to")
@pytest.mark.parametrize("words", ["fit --out /proc/a/b", "predict --grid 50 --out /proc/o.csv"])
def test_an_unwritable_folder_is_refused_before_the_file_is_read(spbss, words):
    printed = spbss(*words.split(), FAULTS / "ppm.csv", "--coords", "x", "y", status=1).err
    assert printed.startswith("spbss: error: cannot write /proc/")


@posix
def test_sigterm_leaves_no_draft(tmp_path):
    words = PREDICT.replace("--idw", "--realizations 10000").split()
    with subprocess.Popen([*COMMAND, *words, "--out", tmp_path / "o.tif"]) as process:
        while process.poll() is None and not any(tmp_path.glob(".*/new/*")):
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    assert (process.returncode, contents(tmp_path)) == (143, {})


def test_redirected_output_in_a_narrow_encoding_is_no_error(tmp_path):
    PPM[:20].rename(columns={"Cu": "δ18O"}).to_csv(tmp_path / "a.csv", index=False)
    line = "predict a.csv --coords x y --grid 99 --cross-validate spatial --out o.csv"
    words = [*line.split(), "--no-report"]
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*COMMAND, *words], cwd=tmp_path, env=env, capture_output=True)
    assert (done.returncode, rb"\u03b418O" in done.stdout) == (0, True)
    assert "δ18O_std" in (tmp_path / "o.csv").read_text(encoding="utf-8")


@pytest.mark.skipif(os.name != "posix", reason="Wine makes no links, and Windows has no modes")
def test_a_model_is_saved_through_a_link_with_the_old_permissions(tmp_path):
    (target := tmp_path / "kept").touch(0o600)
    (link := tmp_path / "model.npz").symlink_to(target)
    sb.jd_sbss(*waves()).save(link)
    assert (link.is_symlink(), sb.load(target).n_samples) == (True, 400)
    assert target.stat().st_mode & 0o777 == 0o600
