"""spbss transform"""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from spbss_ext._base.atomic import replacing
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import as_coords, has_points
from spbss_ext._input.tables import as_table
from spbss_ext._result import load

from ..io.cells import find_column
from ..io.formats import is_raster
from ..io.write import check_writable, write_table
from ..prediction.field import FieldModel
from .applying import Application
from .messages import WarningLog, say
from .output import coordinate_frame, with_results
from .reading import fields, read_samples
from .scene import transform_scene


def run(args: Namespace, log: WarningLog) -> None:
    if not (gridded := is_raster(args.file)):
        check_writable(args.out)
    model = load(args.model)
    fit = model.separation if isinstance(model, FieldModel) else model
    application = Application.of(args, fit)
    if gridded:
        transform_scene(args, application)
    else:
        _transform_table(args, application)
    say(f"wrote {args.out}")


def _transform_table(args: Namespace, application: Application) -> None:
    fit = application.fit
    if fit.columns is None:
        raise ValueError(f"{args.model} was fitted to an array, so it has no column names to match")
    text = [name for name in args.id or [] if name not in fit.columns]
    frame = read_samples(args, columns=fit.columns, coords=None, text=text)
    check_writable(args.out, located=has_points(frame), rows=len(frame))
    columns = [find_column(name, frame) for name in fit.columns]
    say(f"{len(frame)} rows; {len(columns)} columns used: {', '.join(columns)}")
    sources = application(
        replace(as_table("X", frame[columns]), columns=fit.columns, screened=True)
    )
    if count := np.isnan(sources).all(axis=1).sum():
        warn(f"{count} incomplete rows have no components", DataWarning)
    others = [name for name in fields(frame) if name not in columns]
    labels = frame[[find_column(name, frame) for name in args.id] if args.id else others]
    axes, crs = None, None
    if has_points(frame):
        metric = "haversine" if frame.crs and frame.crs.is_geographic else "euclidean"
        places = as_coords("the file", frame, metric)
        points = coordinate_frame(places, list(frame))
        labels = labels.join(points)
        axes, crs = list(points), places.crs
    with replacing(args.out) as path:
        write_table(with_results(labels, application.names, sources), path, coords=axes, crs=crs)
