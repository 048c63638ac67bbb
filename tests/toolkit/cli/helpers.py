"""Data and helpers that several test files of this folder share."""

import numpy as np
import pandas as pd
import rasterio

import spbss_ext as sb
from support import FAULTS, scene, waves

COORDS, WAVES = waves(200)
TABLE = pd.DataFrame(np.c_[COORDS, np.exp(WAVES / 3)], columns=["x", "y", "Cu", "Ni", "Zn"])
TABLE.insert(0, "Sample No", np.random.default_rng(0).permutation(200) + 1000)
TABLE["rock"] = "gneiss"
ELEMENTS, ICS = ["Cu", "Ni", "Zn"], ["IC1", "IC2", "IC3"]
METALS = ["Cu", "Pb", "Zn"]
PPM = pd.read_csv(FAULTS / "ppm.csv")
XY = "--coords x y"
CUBE = scene(30, 40, p=5)
AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def model():
    return sb.load("model.npz")


def write_envi(path, cube, interleave="bil", order=0, **fields):
    cube.transpose(AXES[interleave]).astype("<>"[order] + "f8").tofile(path)
    fields = {
        "samples": cube.shape[1],
        "lines": cube.shape[0],
        "bands": cube.shape[2],
        "data type": 5,
        "interleave": interleave,
        "byte order": order,
        "map info": "{UTM, 1, 1, 500000, 7000000, 30, 30, 35, North, WGS-84}",
    } | {key.replace("_", " "): value for key, value in fields.items()}
    with open(str(path).split(".")[0] + ".hdr", "w") as file:
        file.write("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items()))


def read_bands(path):
    with rasterio.open(path) as file:
        return np.moveaxis(file.read(), 0, -1)
