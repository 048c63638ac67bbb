import zipfile

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, peak_bytes, waves

COORDS, X = waves(200)


def test_the_size_of_a_model_file_follows_its_text(tmp_path):
    coords, data = waves(5000)
    labels = ["x" * 2000, *(f"S{i}" for i in range(4999))]
    sb.jd_sbss(coords, pd.DataFrame(data, labels)).save(tmp_path / "m.npz")
    assert (tmp_path / "m.npz").stat().st_size < 2 * data.nbytes
    assert list(sb.load(tmp_path / "m.npz").index) == labels


def test_only_the_entries_that_are_needed_are_read_and_those_have_a_limit(tmp_path):
    fit, path = sb.jd_sbss(COORDS, X), tmp_path / "m.npz"

    def save_with(name, content):
        fit.save(path, sources=False)
        with (
            zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open(f"{name}.npy", "w") as entry,
        ):
            header = {"descr": "<f8", "fortran_order": False, "shape": (2**22, 3)}
            np.lib.format.write_array_header_1_0(entry, header)
            entry.write(content)

    save_with("unused", bytes(3 * 2**25))
    assert peak_bytes(lambda: assert_close(sb.load(path).unmixing, fit.unmixing)) < 2**22
    for content, message in [(bytes(3 * 2**25), "over the limit"), (b"", "shorter than")]:
        save_with("sources", content)
        with pytest.raises(ValueError, match=message):
            sb.load(path)
