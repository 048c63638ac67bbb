"""How a field model is written to a model file, beside its separation, and read back."""

from collections.abc import Mapping
from dataclasses import asdict
from dataclasses import fields as dataclass_fields
from typing import Any

import numpy as np

from spbss_ext._base.archive import Reader, Writer, attributes
from spbss_ext._result import SBSSResult
from spbss_ext._result.storage import (
    pack_fit,
    pack_index,
    pack_warnings,
    unpack_fit,
    unpack_index,
    unpack_warnings,
)

from ..fields.cokriging import Gaps
from ..fields.matern import SCALARS, Matern, check_dimensions
from ..types import SEARCHES
from .composition import Size
from .covariates import Covariates, Drift
from .ties import Ties

MISFIT = "its arrays do not fit together"


def pack_field(field: Mapping[str, Any], archive: Writer) -> None:
    """Store the attributes of a `FieldModel`."""
    fit, gaps, size = field["separation"], field["_gaps"], field["_size"]
    pack_fit(attributes(fit), archive)
    archive.put("field_coords", field["coords"])
    if field["sources"] is not fit.sources:
        archive.put("field_sources", field["sources"])
    if (values := field["_values"]) is not None:
        put = archive.put if isinstance(values, np.ndarray) else archive.put_sparse
        put("field_values", values)
    if field["_kept"] is not None:
        archive.put("field_kept", field["_kept"])
    if gaps:
        archive.put("gap_cells", gaps.cells)
        archive.put("gap_levels", gaps.levels)
    if size:
        archive.put("size_slopes", size.slopes)
        archive.put("size_values", size.values)
    if ties := field["_ties"]:
        archive.put("tie_cells", ties.cells)
        archive.put("tie_shifts", ties.shifts)
    if covariates := field["_covariates"]:
        archive.put("covariate_centre", covariates.centre)
        archive.put("covariate_scale", covariates.scale)
        for name, array in vars(field["_drift"]).items():
            archive.put(f"drift_{name}", array)
    shared = field["_index"] is fit.index and fit.sources is not None
    archive.header["field"] = {
        "models": [asdict(model) for model in field["models"]],
        "crs": field["crs"],
        "warnings": pack_warnings(field["warnings"]),
        "coord_names": field["_coord_names"],
        "search": field["_search"],
        "by_headings": field["_by_headings"],
        "steady": field["_steady"],
        "local_means": bool(gaps and gaps.local),
        "index": None if shared else pack_index(field["_index"], archive, "field_index"),
        "size": size
        and {"level": size.level, "model": asdict(size.model), "ceiling": size.ceiling},
        "covariates": covariates and {"names": covariates.names, "levels": covariates.levels},
    }


def _unpack_values(archive: Reader, shape: tuple[int, int]) -> Any:
    """Return the samples that a reduced model keeps, dense or sparse, or None if it has none."""
    if "field_values" in archive:
        return archive.get("field_values").reshape(shape)
    return archive.get_sparse("field_values", shape) if "field_values_data" in archive else None


def _unpack_ties(archive: Reader, shape: tuple[int, int]) -> Ties | None:
    if "tie_cells" not in archive:
        return None
    ties = Ties(archive.get("tie_cells").astype(bool), archive.get("tie_shifts"))
    count, draws = ties.shifts.shape
    if (ties.cells.shape, ties.cells.sum()) != (shape, count) or draws < 2:
        raise ValueError(MISFIT)
    return ties


def _unpack_drift(archive: Reader, header: Any, n: int, fit: SBSSResult) -> dict[str, Any]:
    """Return the attributes that a model with covariates has."""
    if not header:
        return {}
    covariates = Covariates(
        header["names"] and tuple(header["names"]),
        tuple(labels and tuple(labels) for labels in header["levels"]),
        archive.get("covariate_centre"),
        archive.get("covariate_scale"),
    )
    drift = Drift(*(archive.get(f"drift_{each.name}") for each in dataclass_fields(Drift)))
    k, (r, p) = len(covariates.terms()), fit.unmixing.shape
    arrays = (
        covariates.centre,
        covariates.scale,
        drift.design,
        drift.coefficients,
        drift.errors[..., 0],
    )
    if [array.shape for array in arrays] != [(k,), (k,), (n, k), (k, p), (k, r)]:
        raise ValueError(MISFIT)
    return {"_covariates": covariates, "_drift": drift}


def unpack_field(archive: Reader) -> dict[str, Any]:
    """Return the attributes of a `FieldModel`. What an earlier format lacks keeps its default."""
    fit = SBSSResult(**unpack_fit(archive))
    if archive.version == 1:  # a row for each model
        rows = archive.get("field_models").tolist()
        header: dict[str, Any] = {"models": [dict(zip(SCALARS, row, strict=True)) for row in rows]}
    else:
        header = archive.header["field"]
    models = tuple(Matern(**fields) for fields in header["models"])
    coords = archive.get("field_coords")
    sources = archive.get("field_sources") if "field_sources" in archive else fit.sources
    (n, d), p = coords.shape, len(fit.mean)
    check_dimensions(models, d, fit.metric)
    kept = archive.get("field_kept") if "field_kept" in archive else None
    gaps = size = None
    if "gap_cells" in archive:
        cells, local = archive.get("gap_cells").astype(bool), bool(header.get("local_means"))
        gaps = Gaps(cells, archive.get("gap_levels"), local)
    if parts := header.get("size"):
        arrays = archive.get("size_slopes"), archive.get("size_values")
        size = Size(parts["level"], *arrays, Matern(**parts["model"]), parts["ceiling"])
    search, index = header.get("search", "nearest"), header.get("index", [])
    if (
        np.shape(sources) != (n, len(models))
        or (gaps and (gaps.cells.shape, gaps.levels.shape) != ((n, p), (p,)))
        or (kept is not None and kept.sum() != n)
        or (size and (size.slopes.shape, size.values.shape) != ((len(models),), (n,)))
        or search not in SEARCHES
    ):
        raise ValueError(MISFIT)
    coord_names = header.get("coord_names")
    return {
        "separation": fit,
        "models": models,
        "coords": coords,
        "sources": sources,
        "crs": header.get("crs"),
        "warnings": unpack_warnings(header.get("warnings", ())),
        "_coord_names": coord_names and tuple(coord_names),
        "_values": _unpack_values(archive, (n, p)),
        "_gaps": gaps,
        "_size": size,
        "_search": search,
        "_kept": kept,
        "_index": fit.index if index is None else unpack_index(index, archive, "field_index"),
        "_by_headings": bool(header.get("by_headings")),
        "_steady": bool(header.get("steady")),
        "_ties": _unpack_ties(archive, (n, p)),
        **_unpack_drift(archive, header.get("covariates"), n, fit),
    }
