"""Scenes that are no single image: pages of a TIFF, Zarr stores, and a file for each band."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
from PIL import Image
from rasterio.env import GDALVersion
from rasterio.rio.main import main_group as rio

import spbss_ext as sb
from spbss_ext.io import read_table
from support import assert_close, write_tiff
from toolkit.cli.helpers import CUBE, model, read_bands

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def test_pages_are_refused_but_previews_are_passed_over(run):
    first, *others = (Image.fromarray(np.uint8(20 * (CUBE[..., j : j + 3] - 94))) for j in range(3))
    first.save("a.tif", save_all=True, append_images=others)
    assert "a.tif has 3 pages" in run("fit a.tif", status=1).err
    first.save("b.tif", save_all=True, append_images=[first.resize((20, 15))])
    run("fit b.tif --no-stability")
    assert_close(model().mean, np.mean(first, axis=(0, 1)))


def write_zarr(folder, dims, compressor=None):
    """Write the cube as one chunk, by version 2 of the format's specification."""
    values = CUBE.transpose([("y", "x", "band").index(dim) for dim in dims])
    header = {"shape": values.shape, "chunks": values.shape, "dtype": "<f8", "order": "C"}
    header |= {"zarr_format": 2, "compressor": compressor, "filters": None, "fill_value": "NaN"}
    files = {".zgroup": {"zarr_format": 2}, "v/.zarray": header}
    Path(folder, "v").mkdir(parents=True)
    for name, content in (files | {"v/.zattrs": {"_ARRAY_DIMENSIONS": dims}}).items():
        Path(folder, name).write_text(json.dumps(content))
    Path(folder, "v", "0.0.0").write_bytes(values.tobytes())


@pytest.mark.parametrize("suffix", [".zarr", ""])
def test_a_zarr_store_is_read_or_refused_by_name(run, suffix):
    write_zarr(f"a{suffix}", ["band", "y", "x"])
    if GDALVersion.runtime().at_least("3.8"):
        run(f"fit a{suffix} --no-stability")
        assert_close(model().mean, CUBE.mean(axis=(0, 1)))
    write_zarr(f"b{suffix}", ["y", "x", "band"])
    write_zarr(f"c{suffix}", ["x", "band", "y"])
    write_zarr(f"d{suffix}", ["band", "y", "x"], {"id": "unheard of"})
    for name in "bcd":
        assert "xarray.open_zarr" in run(f"fit {name}{suffix}", status=1).err
    with pytest.raises(ValueError, match="Zarr files cannot be read as tables"):
        read_table(f"a{suffix}")


def test_the_manuals_command_stacks_a_file_for_each_band(run):
    numbers = np.uint16(100 * CUBE[..., :3])
    numbers[:2] = 0
    for j in range(3):
        write_tiff(f"B{j + 2}.tif", numbers[..., j : j + 1], nodata=0)
    rio(["stack", "B2.tif", "B3.tif", "B4.tif", "-o", "scene.tif"], standalone_mode=False)
    run("fit scene.tif --no-stability")
    assert_close(model().mean, numbers[2:].mean(axis=(0, 1)))
    with rasterio.open("scene.tif") as file:
        assert file.crs == "EPSG:32635"


@pytest.mark.parametrize("descriptions", [tuple("vwxyz"), ("",) * 5])
def test_python_and_the_command_know_each_others_bands(run, descriptions):
    write_tiff("a.tif", CUBE, descriptions=descriptions)
    with rioxarray.open_rasterio("a.tif") as file:
        cube = file.load()
    (result := sb.jd_sbss_grid(cube.sel(band=[4, 2, 3]))).save("m.npz")
    assert "warning" not in run("transform m.npz a.tif --out o.tif").err
    assert_close(read_bands("o.tif"), result.transform(CUBE[..., [3, 1, 2]]), 1e-6)
    run("fit a.tif --no-stability --columns 4 2 3")
    assert_close(np.asarray(model().transform(cube)), read_bands("sources.tif"), 1e-6)
