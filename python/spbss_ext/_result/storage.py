"""The entries that a fit has in the model file: its arrays, transform, kernels and row labels.

The keys are part of the stored format, so they cannot be renamed. An
entry that an earlier format lacks is read as the attribute's default.

Beside `format_version`, a file has a JSON `header`: the settings, the names of columns and
coordinates, the CRS, the kernels as strings, the transform, the further options, the level
that refinement used, any artefact that a component follows, whether groups or times were given,
and the warnings. Its arrays are:

- `unmixing`, `mixing`, `mean`, `loadings`, `diagonalized`, `pair_counts`, and any `agreement`.
- `covariance`: that of the sources, without the outliers.
- `sources`, `outliers` and the row labels `index_*`, unless `sources=False`, or they are lazy or
  from a raster file. Text is UTF-8 end to end, with its sizes.
- `alike`: the pairs of components that refinement could not tell apart.
- `spread`: each variable's standard deviation, if the fit leaves components out.
- `knots`: of normal scores, a row of scores over a row of values, with the variables end to end.
- `weights_*`: the matrices of `Weights` kernels.

A field model adds `field` to the header, with its search, its models by parameter name, the
conventions of its format, its warnings, and the covariates' names and levels. It adds the arrays
`field_*` for its samples, and `gap_*`, `size_*`, `tie_*`, `covariate_*` and `drift_*` for the
attributes of the toolkit's `Gaps`, `Size`, `Ties`, `Covariates` and `Drift`. Version 1 has the
models in `field_models`, as rows of shape, range, partial sill and nugget.
"""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .._base.archive import Reader, Writer
from .._base.types import RowLabels
from .._base.warnings import SBSSWarning
from .._input.arrays import is_lazy, is_missing
from .._kernels import Custom, Kernel, Weights, parse_kernels, unsaved_function
from .._transforms import Composition, Logarithm, Marginal, NormalScores

ARRAYS = ("unmixing", "mixing", "mean", "diagonalized", "pair_counts")
SETTINGS = (
    *("n_sweeps", "converged", "n_samples", "method"),
    *("scatter", "refined", "center", "metric"),
)
OPTIONAL_ARRAYS = ("_alike", "_spread", "_loadings", "_covariance", "agreement")
CONTEXT = (
    *("crs", "_coord_names", "_dimensions", "_split_by", "_largest_part"),
    *("_pca", "_options", "_artefacts"),
)


def pack_fit(fit: Mapping[str, Any], archive: Writer, *, sources: bool = True) -> None:
    """Store the attributes of an `SBSSResult`."""
    for name in ARRAYS:
        archive.put(name, fit[name])
    for name in OPTIONAL_ARRAYS:
        if fit[name] is not None:
            archive.put(name.lstrip("_"), fit[name])
    _pack_marginal(fit["_marginals"], archive)
    with_sources = sources and fit["sources"] is not None and not is_lazy(fit["sources"])
    if with_sources:
        archive.put("sources", fit["sources"])
        if fit["outliers"] is not None:
            archive.put("outliers", fit["outliers"])
    archive.header |= {name.lstrip("_"): fit[name] for name in (*SETTINGS, *CONTEXT)}
    archive.header |= {
        "columns": fit["columns"],
        "kernels": [_pack_kernel(kernel, archive) for kernel in fit["kernels"]],
        "whitening": fit["whitening"] and _pack_kernel(fit["whitening"], archive),
        "composition": fit["composition"] and asdict(fit["composition"]),
        "index": pack_index(fit["index"] if with_sources else None, archive),
        "warnings": pack_warnings(fit["warnings"]),
    }


def unpack_fit(archive: Reader) -> dict[str, Any]:
    """Return the attributes of an `SBSSResult`."""
    header: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in archive.header.items()
    }
    arrays: dict[str, Any] = {name: archive.get(name) for name in ARRAYS}
    r, p = arrays["unmixing"].shape
    columns, parts = header["columns"], header["composition"]
    sources = archive.get("sources") if "sources" in archive else None
    if (
        arrays["mixing"].shape != (p, r)
        or arrays["mean"].shape != (p,)
        or arrays["diagonalized"].shape[1:] != (r, r)
        or ("loadings" in archive and archive.get("loadings").shape != (p, r))
        or ("covariance" in archive and archive.get("covariance").shape != (r, r))
        or ("agreement" in archive and archive.get("agreement").shape != (r,))
        or (columns and len(columns) != p)
        or (sources is not None and sources.shape[-1] != r)
    ):
        raise ValueError("its arrays do not fit together")
    context: dict[str, Any] = {name: header.get(name.lstrip("_")) for name in CONTEXT}
    keys = {name: name.lstrip("_") for name in OPTIONAL_ARRAYS}
    context |= {name: archive.get(key) for name, key in keys.items() if key in archive}
    zeros = parts and parts["zeros"] and tuple(parts["zeros"])
    return dict(
        **arrays,
        **{name: header[name] for name in SETTINGS},
        **context,
        sources=sources,
        outliers=archive.get("outliers") if "outliers" in archive else None,
        kernels=tuple(_unpack_kernel(spec, archive) for spec in header["kernels"]),
        whitening=header["whitening"] and _unpack_kernel(header["whitening"], archive),
        columns=columns,
        composition=parts and Composition(parts["total"], zeros),
        index=unpack_index(list(header["index"]), archive),
        warnings=unpack_warnings(header.get("warnings", ())),
        _marginals=_unpack_marginal(archive, p),
    )


def pack_warnings(warnings: Iterable[SBSSWarning]) -> list[tuple[str, str]]:
    return [(type(each).__name__, str(each)) for each in warnings]


def unpack_warnings(stored: Iterable[Sequence[str]]) -> tuple[SBSSWarning, ...]:
    """A class that a later release may add is read as the base of them all."""
    classes = {each.__name__: each for each in SBSSWarning.__subclasses__()}
    return tuple(classes.get(name, SBSSWarning)(text) for name, text in stored)


def _pack_marginal(transform: Marginal | None, archive: Writer) -> None:
    if isinstance(transform, Logarithm):
        archive.header["marginals"] = {"zeros": transform.zeros, "knots": None}
    elif isinstance(transform, NormalScores):
        sizes = [knots.shape[1] for knots in transform.knots]
        archive.header["marginals"] = {"zeros": None, "knots": sizes}
        archive.put("knots", np.hstack(transform.knots))


def _unpack_marginal(archive: Reader, p: int) -> Marginal | None:
    if (header := archive.header.get("marginals")) is None:
        return None
    if (sizes := header["knots"]) is None:
        return Logarithm(header["zeros"] and tuple(header["zeros"]))
    knots = archive.get("knots")
    if len(sizes) != p or knots.shape != (2, sum(sizes)):
        raise ValueError("its arrays do not fit together")
    return NormalScores(tuple(np.hsplit(knots, np.cumsum(sizes)[:-1])))


def _pack_kernel(kernel: Kernel, archive: Writer) -> str | dict[str, Any]:
    """Store a kernel's arrays, if it has any, and return what the header must say of it."""
    if spec := kernel._spec:
        return spec
    if isinstance(kernel, Custom):
        return {"support": kernel.support}
    assert isinstance(kernel, Weights)
    key = f"weights_{len(archive.arrays)}"
    archive.put_sparse(key, kernel.matrix)
    return {"weights": key}


def _unpack_kernel(spec: str | dict[str, Any], archive: Reader) -> Kernel:
    if isinstance(spec, str):
        return parse_kernels(spec)[0]
    if "support" in spec:
        return Custom(unsaved_function, spec["support"])
    return Weights(archive.get_sparse(spec["weights"]))


def pack_index(index: RowLabels, archive: Writer, stem: str = "index") -> list[dict[str, Any]]:
    """Store each level of a pandas index, and return what the header must say of them.

    Labels that are neither numbers nor times become text.
    """
    levels = []
    for i in range(0 if index is None else index.nlevels):
        level = index.get_level_values(i)
        zone = getattr(level, "tz", None)
        values = np.asarray(level if zone is None else level.tz_convert(None))
        if values.dtype.kind in "biufmM":
            archive.put(f"{stem}_{i}", values)
        else:
            archive.put_texts(f"{stem}_{i}", [None if is_missing(v) else str(v) for v in values])
        name = None if level.name is None else str(level.name)
        levels.append({"name": name, "zone": None if zone is None else _zone_name(zone)})
    return levels


def _zone_name(zone: datetime.tzinfo) -> str:
    """Return the name of a time zone, or its offset if it has nothing else."""
    offset = zone.utcoffset(None)
    if offset is None or getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(zone)
    return str(datetime.timezone(offset))


def _in_zone(moments: RowLabels, name: str) -> RowLabels:
    """Place UTC times in a zone. If this machine does not know it, they stay in UTC."""
    in_utc = moments.tz_localize("UTC")
    name = re.sub(r"\\+", "/", name)  # dateutil prints the path of a zone's file
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", name):
        name = path[1]
    elif offset := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", name):
        return in_utc.tz_convert(datetime.timezone(datetime.timedelta(seconds=int(offset[1]))))
    try:
        return in_utc.tz_convert(name)
    except (LookupError, ValueError, OSError):
        return in_utc


def unpack_index(levels: list[dict[str, Any]], archive: Reader, stem: str = "index") -> RowLabels:
    if not levels:
        return None
    try:
        import pandas as pd
    except ImportError:  # the labels serve only frames, which need pandas too
        return None
    indexes = []
    for i, level in enumerate(levels):
        key = f"{stem}_{i}"
        labels = archive.get(key) if key in archive else archive.get_texts(key)
        try:
            index = pd.Index(labels)
        except UnicodeError:  # pandas' string type refuses some that Python's holds
            index = pd.Index(labels, dtype=object)
        index = _in_zone(index, level["zone"]) if level["zone"] else index
        indexes.append(index.rename(level["name"]))
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)
