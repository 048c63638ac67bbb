"""spbss transform"""

from argparse import Namespace

import numpy as np

from .._base.atomic import replacing
from .._base.warnings import DataWarning, warn
from .._storage import load
from ..io._cells import find_column
from ..io._write import write_table
from .messages import say
from .tables import locations, read, with_results


def run(args: Namespace) -> None:
    model = load(args.model)
    fit = getattr(model, "separation", model)
    if fit.columns is None:
        raise ValueError(f"{args.model} was fitted to an array, so it has no column names to match")
    frame = read(args, args.file, fit.columns)
    columns = [find_column(name, frame) for name in fit.columns]
    say(f"{len(frame)} rows; {len(columns)} columns used: {', '.join(columns)}")
    sources = fit.transform(frame[columns].set_axis(fit.columns, axis=1))
    if count := np.isnan(sources[:, 0]).sum():
        warn(f"{count} incomplete rows have no components", DataWarning)
    others = [n for n in frame if n not in columns and frame[n].dtype.name != "geometry"]
    labels = frame[[find_column(name, frame) for name in args.id] if args.id else others]
    if hasattr(frame, "crs"):
        metric = "haversine" if frame.crs and frame.crs.is_geographic else "euclidean"
        labels = labels.join(locations(frame, None, metric))
    with replacing(args.out) as path:
        write_table(with_results(labels, fit.component_names, sources), path)
    say(f"wrote {args.out}")
