"""The model file: a NumPy .npz of plain arrays, with a JSON header. Nothing in it is pickled."""

import json
import zipfile
import zlib
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from ._base.atomic import FilePath, replacing
from ._base.types import Array
from ._fields.matern import Matern
from ._kernels.shapes import Custom, Kernel, Radial, Weights
from ._kernels.specs import parse_kernels, to_string
from ._pipeline.result import SBSSResult
from ._prediction.field import FieldModel
from .compositions import _Composition

FORMAT, VERSION = "spbss_ext", 1
ARRAYS = ("unmixing", "mixing", "mean", "diagonalized", "pair_counts")
SETTINGS = (
    *("n_sweeps", "converged", "n_samples", "method"),
    *("scatter", "refined", "center", "metric"),
)

Arrays = dict[str, Any]


def unsaved_function(lags: Array) -> Array:
    raise ValueError("a model file cannot hold the function of a Custom kernel; make it anew")


def _pack_kernel(kernel: Kernel, arrays: Arrays) -> Any:
    if isinstance(kernel, Radial):
        return to_string(kernel)
    if isinstance(kernel, Custom):
        return {"support": kernel.support}
    assert isinstance(kernel, Weights)
    key = f"weights_{len(arrays)}"
    arrays |= {f"{key}_{n}": getattr(kernel.matrix, n) for n in ("data", "indices", "indptr")}
    return {"weights": key}


def _unpack_kernel(spec: Any, arrays: Arrays) -> Kernel:
    if isinstance(spec, str):
        return parse_kernels(spec)[0]
    if "support" in spec:
        return Custom(unsaved_function, spec["support"])
    from scipy.sparse import csr_array

    parts = tuple(arrays[f"{spec['weights']}_{n}"] for n in ("data", "indices", "indptr"))
    matrix = csr_array(parts, shape=(len(parts[2]) - 1,) * 2)
    matrix.check_format()
    return Weights(matrix)


def _pack_index(index: Any, arrays: Arrays) -> list[dict[str, Any]]:
    """Store each level of a pandas index. Labels that are not numbers or times become text."""
    levels = []
    for i in range(0 if index is None else index.nlevels):
        level = index.get_level_values(i)
        zone = getattr(level, "tz", None)
        values = np.asarray(level.tz_convert(None) if zone else level)
        arrays[f"index_{i}"] = values.astype(str) if values.dtype == object else values
        name = None if level.name is None else str(level.name)
        levels.append({"name": name, "zone": zone and str(zone)})
    return levels


def _unpack_index(levels: list[dict[str, Any]], arrays: Arrays) -> Any:
    try:
        import pandas as pd
    except ImportError:  # the labels serve only `to_frame`, which needs pandas too
        return None
    found = []
    for i, level in enumerate(levels):
        index = pd.Index(arrays[f"index_{i}"], name=level["name"])
        found.append(index.tz_localize("UTC").tz_convert(level["zone"]) if level["zone"] else index)
    return found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found)


def pack_fit(fit: SBSSResult, sources: bool = True) -> tuple[dict[str, Any], Arrays]:
    arrays = {name: getattr(fit, name) for name in ARRAYS}
    lazy = hasattr(getattr(fit.sources, "data", None), "dask") or hasattr(fit.sources, "dask")
    if sources and fit.sources is not None and not lazy:
        arrays["sources"] = np.asarray(fit.sources)
    header = {name: getattr(fit, name) for name in (*SETTINGS, "columns")}
    header["kernels"] = [_pack_kernel(kernel, arrays) for kernel in fit.kernels]
    header["whitening"] = fit.whitening and _pack_kernel(fit.whitening, arrays)
    header["composition"] = fit.composition and asdict(fit.composition)
    header["index"] = _pack_index(fit.index if "sources" in arrays else None, arrays)
    return header, arrays


def _unpack_fit(header: dict[str, Any], arrays: Arrays) -> SBSSResult:
    (r, p), columns, parts = arrays["unmixing"].shape, header["columns"], header["composition"]
    shapes = arrays["mixing"].shape, arrays["mean"].shape, arrays["diagonalized"].shape[1:]
    if shapes != ((p, r), (p,), (r, r)) or (columns and len(columns) != p):
        raise ValueError("its arrays do not fit together")
    return SBSSResult(
        **{name: arrays[name] for name in ARRAYS},
        **{name: header[name] for name in SETTINGS},
        sources=arrays.get("sources"),
        kernels=tuple(_unpack_kernel(spec, arrays) for spec in header["kernels"]),
        whitening=header["whitening"] and _unpack_kernel(header["whitening"], arrays),
        columns=columns and tuple(columns),
        composition=parts
        and _Composition(parts["total"], parts["zeros"] and tuple(parts["zeros"])),
        index=_unpack_index(header["index"], arrays) if header["index"] else None,
    )


def pack_field(field: FieldModel) -> tuple[dict[str, Any], Arrays]:
    header, arrays = pack_fit(field.separation)
    arrays |= {"field_coords": field.coords, "field_models": [astuple(m) for m in field.models]}
    if field.sources is not field.separation.sources:
        arrays["field_sources"] = field.sources
    return header, arrays


def _unpack_field(fit: SBSSResult, arrays: Arrays) -> FieldModel:
    models = tuple(Matern(*row) for row in arrays["field_models"])
    coords, sources = arrays["field_coords"], arrays.get("field_sources", fit.sources)
    if np.shape(sources) != (len(coords), len(models)):
        raise ValueError("its arrays do not fit together")
    return FieldModel(fit, models, coords, sources)


def write(path: FilePath, header: dict[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": FORMAT, **header})
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, format_version=VERSION, header=text, **arrays)


def load(path: FilePath) -> Any:
    """Read what `SBSSResult.save` or `FieldModel.save` wrote, in this or any earlier release."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if version <= VERSION:
                    arrays = dict(archive)
                    header = json.loads(str(arrays["header"]))
                    if header["format"] != FORMAT or version < 1:
                        raise ValueError("another program wrote it")
                    fit = _unpack_fit(header, arrays)
                    return _unpack_field(fit, arrays) if "field_models" in arrays else fit
        except (
            *(ValueError, TypeError, LookupError, EOFError, OSError),
            *(zipfile.BadZipFile, zlib.error, NotImplementedError),
        ) as error:
            raise ValueError(
                f"{path} is not a spbss_ext model file, or is damaged or truncated ({error})"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, newer than the {VERSION} that this release reads; "
        "upgrade spbss-ext"
    )
