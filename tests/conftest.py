import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin, and stall parallel tests


@pytest.fixture
def spbss(capsys):
    """Run the command, check its exit status, and return what it printed."""
    from spbss_toolkit.cli import main

    def run(*words, status=0):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read that as a table."""
    from spbss_ext.io import read_table

    def call(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return call
