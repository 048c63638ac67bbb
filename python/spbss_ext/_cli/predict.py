"""spbss predict"""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from .._base.atomic import replacing
from .._base.checks import number
from .._base.extras import require
from .._fields.matern import Matern
from .._prediction.field import fit_field
from ..io._raster import SUFFIXES, write_raster
from ..io._write import write_table
from .estimators import estimate, running
from .messages import say
from .tables import Input, locations, read, with_results

MAX_GRID_VALUES = 2e8


def _grid(coords: Any, step: float, p: int) -> tuple[Any, list[int]]:
    """Return nodes that cover the samples, with x fastest and y from north to south."""
    low, span = coords.min().to_numpy(float), (coords.max() - coords.min()).to_numpy(float)
    counts = [math.ceil(length / step - 1e-9) + 1 for length in span]
    if math.prod(counts) * p > MAX_GRID_VALUES:
        raise ValueError(
            f"--grid {step:g} gives {' x '.join(map(str, counts))} nodes; the step is in the "
            f"units of the coordinates, which span {span.max():g}"
        )
    axes = [start + step * np.arange(count) for start, count in zip(low, counts, strict=True)]
    axes[1:2] = [axis[::-1] for axis in axes[1:2]]
    nodes = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))
    return require("pandas", "cli").DataFrame(nodes, columns=coords.columns), counts[::-1]


def run(args: Namespace) -> None:
    raster = args.out.suffix.lower() in SUFFIXES
    data = Input.of(args)
    if raster and (args.at or data.coords.shape[1] != 2):
        raise ValueError("a GeoTIFF needs --grid and two coordinates; write a .csv instead")
    if args.idw and args.cross_validate:
        raise ValueError("--cross-validate scores kriging and its intervals; leave out --idw")
    if args.at:
        frame = read(Namespace(**vars(args) | {"na_values": None, "sheet": None}), args.at, [])
        if data.crs and getattr(frame, "crs", None):
            frame = frame.to_crs(data.crs)
        at = locations(frame, None if hasattr(frame, "crs") else list(data.coords), args.metric)
        labels = frame[
            [n for n in frame if n not in at and frame[n].dtype.name != "geometry"]
        ].join(at)
    else:
        at, shape = _grid(data.coords, number("--grid", args.grid, positive=True), data.X.shape[1])
        labels = at

    fit = estimate(args, data)
    unused = [Matern(1, 1)] * len(fit.unmixing) if args.idw else None  # no model is needed
    options = {"nan_policy": args.nan_policy, "separation": fit, "models": unused}
    field = fit_field(data.coords, data.X, **options, **running(args))
    options = {"n_neighbors": args.n_neighbors, **running(args)}
    if args.cross_validate:
        print(field.cross_validate(method=args.cross_validate, **options))
    found = field.predict(at, keep=args.keep, method="idw" if args.idw else "kriging", **options)

    names, values = list(found.columns), found.mean
    if found.std is not None:
        names, values = names + [f"{name}_std" for name in names], np.hstack([values, found.std])
    with replacing(args.out) as path:
        if raster:
            (west, north), step = at.iloc[0], args.grid
            corner = require("rasterio.transform", "geo").Affine(
                step, 0, west - step / 2, 0, -step, north + step / 2
            )
            crs = args.crs or data.crs or ("EPSG:4326" if args.metric == "haversine" else None)
            write_raster(values.reshape(*shape, -1), names, corner, crs, path)
        else:
            write_table(with_results(labels, names, values), path)
    say(f"wrote {len(at)} locations to {args.out}")
