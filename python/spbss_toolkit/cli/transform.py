"""The command spbss transform applies a saved model to another table or raster."""

import math
import re
from argparse import Namespace
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import whole_number
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, silenced, warn
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.coords import as_coords, has_points
from spbss_ext._input.tables import Table, as_table
from spbss_ext._result import SBSSResult, is_reduced

from ..grid.cubes import Tile
from ..grid.raster import Raster
from ..io.cells import find_column
from ..io.formats import is_geotiff, is_raster
from ..io.geotiff import GeoTiff
from ..io.table_files import check_writable, write_table
from .denoising import Denoiser
from .estimation import load_separation
from .messages import WarningLog, say
from .output import with_results
from .reading import coordinate_frame, fields, outputs_of, read_samples, read_scene


@dataclass(frozen=True)
class ModelTransform:
    """A call maps rows to their leading `keep` components, or to denoised variables."""

    fit: SBSSResult
    keep: int
    denoiser: Denoiser | None

    @classmethod
    def of(cls, args: Namespace, fit: SBSSResult) -> "ModelTransform":
        """Check --keep and --denoise against a fit."""
        r = len(fit.unmixing)
        keep = r if args.keep is None else whole_number("--keep", args.keep, 1, r)
        if args.denoise and keep == r and not is_reduced(fit):
            raise ValueError(
                f"all {r} components give the variables back as they were; say with --keep how "
                "many to denoise from"
            )
        return cls(fit, keep, Denoiser(fit, keep) if args.denoise else None)

    @property
    def names(self) -> list[str]:
        """The headings of the columns that a call returns."""
        return self.fit.variable_names if self.denoiser else self.fit.component_names[: self.keep]

    def __call__(self, table: Table) -> Array:
        return self.denoiser(table) if self.denoiser else self.fit.transform(table)[:, : self.keep]


def run(args: Namespace, log: WarningLog) -> None:
    outputs_of(args).check(args.out)
    if not (is_scene := is_raster(args.file)):
        check_writable(args.out)
    model_transform = ModelTransform.of(args, load_separation(args.model))
    if is_scene:
        transform_scene(args, model_transform)
    else:
        _transform_table(args, model_transform)
    if model_transform.denoiser:
        model_transform.denoiser.announce("pixels" if is_scene else "rows")
    say(f"wrote {args.out}")


def _transform_table(args: Namespace, model_transform: ModelTransform) -> None:
    """Apply a model to a table's columns of the same names, and write the labelled results."""
    fit = model_transform.fit
    if fit.columns is None:
        raise ValueError(f"{args.model} was fitted to an array, so it has no column names to match")
    text = [name for name in args.id or [] if name not in fit.columns]
    frame = read_samples(args, columns=fit.columns, coords=None, text=text)
    check_writable(args.out, located=has_points(frame), rows=len(frame))
    columns = [find_column(name, frame) for name in fit.columns]
    say(f"{len(frame)} rows; {len(columns)} columns used: {', '.join(columns)}")
    sources = model_transform(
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
    with outputs_of(args) as outputs, outputs.drafting(args.out) as path:
        write_table(
            with_results(labels, model_transform.names, sources), path, coords=axes, crs=crs
        )


def transform_scene(args: Namespace, model_transform: ModelTransform) -> None:
    """Apply a model to a raster, and write the GeoTIFF a tile at a time."""
    if not is_geotiff(args.out):
        raise ValueError(f"the results for a raster go to a GeoTIFF, not to {args.out.name}")
    fit = model_transform.fit
    used = np.isfinite(fit.mean)
    band_names = fit.columns and [name for name, use in zip(fit.columns, used, strict=True) if use]
    with read_scene(args, band_names) as scene:
        cube = scene.cube
        if cube.shape[-1] != used.sum():
            raise ValueError(
                f"{args.model} was fitted to {used.sum()} variables without names, but "
                f"{args.file} has {cube.shape[-1]} bands"
            )
        if scene.n_unused and all(re.fullmatch(r"band\d+", name) for name in band_names or ()):
            warn(
                f"the model knows its bands only by number, and {args.file.name} has "
                f"{scene.n_unused} more; check that the numbers mean the same in both",
                DataWarning,
            )
        raster = Raster(cube, Runtime.of(None), gaps=GapPolicy("omit"))
        if raster.metadata.used_columns is not None:
            raise ValueError(f"{args.model} needs every one of these bands")

        def as_rows(values: Array) -> Table:
            rows = np.zeros((values[..., 0].size, len(used)))
            rows[:, used] = values.reshape(len(rows), -1)
            return Table("the raster", rows)

        def results(tile: Tile) -> Array:
            values = raster.selection.read(tile)[0]
            with silenced():  # a tile may well be blank, or hold only water
                return model_transform(as_rows(values)).reshape(*values.shape[:-1], -1)

        fit.transform(as_rows(raster.preview.values))  # which checks the scene as one batch
        tags = []
        if model_transform.denoiser:  # the bands keep their wavelengths
            bands = iter(scene.bands)
            tags = [next(bands).tags if use else {} for use in used]
        tiff = GeoTiff(cube.shape[:2], model_transform.names, scene.location, tags)
        with outputs_of(args) as outputs, outputs.drafting(args.out) as path:
            tiff.write_rows(path, map(results, cube.tiles(raster.height)))
    if left_out := math.prod(cube.shape[:2]) - raster.n:
        say(f"{left_out} pixels hold no data")
