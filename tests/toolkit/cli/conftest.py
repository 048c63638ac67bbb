"""Fixtures that run the command in a scratch folder."""

import shlex

import pytest

from support import FAULTS


@pytest.fixture
def fit(spbss, tmp_path):
    """Save a table in a scratch folder, and run spbss fit on it."""

    def call(table, *options, status=0):
        table.to_csv(tmp_path / "in.csv", index=False)
        words = ["fit", tmp_path / "in.csv", "--coords", "X", "y", "--out", tmp_path, *options]
        return spbss(*words, status=status)

    return call


@pytest.fixture
def run(spbss, tmp_path, monkeypatch):
    """Run a command line in a scratch folder, on a file of that folder or of faults/."""
    monkeypatch.chdir(tmp_path)
    for command in ("fit", "predict"):  # the reports have their own tests
        monkeypatch.setattr(f"spbss_toolkit.cli.{command}.report", lambda *_: "")

    def call(line, status=0):
        words = [FAULTS / w if (FAULTS / w).is_file() else w for w in shlex.split(line)]
        return spbss(
            *words,
            *(["--out", "."] if words[0] == "fit" and "--out" not in words else []),
            status=status,
        )

    return call


@pytest.fixture
def predict(spbss, tmp_path, monkeypatch):
    """Run spbss predict in a scratch folder, on a file of faults/, without a report."""
    monkeypatch.chdir(tmp_path)

    def run(name, words, status=0):
        axes = "xyz" if name == "drillholes" else "xy"
        rest = ["--coords", *axes, "--no-report", *shlex.split(words)]
        return spbss("predict", FAULTS / f"{name}.csv", *rest, status=status)

    return run


@pytest.fixture
def small_windows(tmp_path, monkeypatch):
    """Work in a scratch folder, and make even a small raster take several tiles and windows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 1400)
    monkeypatch.setattr("spbss_toolkit.io.geotiff.WINDOW_ENTRIES", 900)
