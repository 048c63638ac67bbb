"""spbss fit and spbss transform, for a raster."""

import math
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from spbss_ext._base.atomic import check_folder, replacing
from spbss_ext._base.checks import listing
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.observations import GapPolicy
from spbss_ext._input.tables import Table
from spbss_ext._result import SBSSResult

from ..estimators.grid import jd_sbss_grid
from ..grid.cubes import Cube, Tile
from ..grid.raster import Raster
from ..grid.streaming import projected
from ..io.formats import is_geotiff
from ..io.geotiff import write_windows
from ..io.raster import Scene, open_scene
from .applying import Application
from .estimators import announce_outliers, is_cut_short, kernels_of, running
from .messages import flag, say
from .reading import declared_codes, declared_crs, parse_crs
from .signals import count_signals

TABLE_ONLY = (
    *("coords", "transform", "replace_zeros", "time", "groups", "id"),
    *("radial", "blocks", "block_column", "variant", "negative_limits", "grid_shape"),
)
DEFAULTS = {"method": "jd", "metric": "euclidean", "noise_test": "asymptotic"}
MOST_IN_MEMORY = 2**27  # entries of the sources; more go to a temporary file


@contextmanager
def read_scene(
    args: Namespace, columns: Sequence[str] | None, exclude: Sequence[str] = ()
) -> Iterator[Scene]:
    for name, value in vars(args).items():
        if (name in TABLE_ONLY and value) or DEFAULTS.get(name, value) != value:
            raise ValueError(f"{flag(name)} is for tables, not for a raster")
    with open_scene(
        args.file,
        columns=columns,
        exclude=exclude,
        na_values=declared_codes(args),
        variable=args.sheet,
    ) as scene:
        cube = scene.cube
        if vars(args).get("crs"):
            crs = declared_crs(cube.crs, args.crs)
            cube = replace(cube, crs=crs, in_degrees=parse_crs(args.crs).is_geographic)
        say(f"{cube.shape[0]} x {cube.shape[1]} pixels of size {np.hypot(*cube.steps[1]):g}")
        say(f"{cube.shape[2]} bands used: {listing(cube.columns or ())}")
        if scene.bad_bands:
            say(f"left out as bad bands: {listing(scene.bad_bands)}")
        yield replace(scene, cube=cube)


def _room_for_sources(args: Namespace, cube: Cube) -> Any:
    shape = (*cube.shape[:-1], args.n_components or args.pca or cube.shape[-1])
    if shape[-1] > cube.shape[-1] or math.prod(shape) <= MOST_IN_MEMORY:
        return None
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.float32, "w+", shape=shape)


def fit_scene(args: Namespace, cube: Cube) -> tuple[SBSSResult, int | None]:
    """Return the fit, and how many of its components are more than noise."""
    fit = jd_sbss_grid(
        cube,
        kernels_of(args),
        out=_room_for_sources(args, cube),
        scatter=args.scatter or "covariance",
        whitening=args.whitening,
        refine=args.refine,
        n_components=args.n_components,
        pca=args.pca,
        nan_policy=args.nan_policy,
        **running(args),
    )
    announce_outliers(fit, "pixels")
    if left_out := cube.shape[0] * cube.shape[1] - fit.n_samples:
        say(f"{left_out} pixels hold no data and are left out, so {fit.n_samples} are used")
    data = cube if is_cut_short(args) else Cube(fit.sources, cube.steps)
    data = replace(data, mask=None if fit.outliers is None else ~fit.outliers, screened=True)
    gaps = GapPolicy("omit" if left_out > 0 or is_cut_short(args) else "raise")
    raster = Raster(data, Runtime.of(**running(args)), gaps=gaps)
    return fit, count_signals(
        args, fit, projected(raster, args.pca) if is_cut_short(args) else raster
    )


def transform_scene(args: Namespace, application: Application) -> None:
    if not is_geotiff(args.out):
        raise ValueError(f"the results for a raster go to a GeoTIFF, not to {args.out.name}")
    check_folder(args.out)
    fit = application.fit
    used = np.isfinite(fit.mean)
    wanted = fit.columns and [name for name, use in zip(fit.columns, used, strict=True) if use]
    with read_scene(args, wanted) as scene:
        cube = scene.cube
        if cube.shape[-1] != used.sum():
            raise ValueError(
                f"{args.model} was fitted to {used.sum()} variables without names, but "
                f"{args.file} has {cube.shape[-1]} bands"
            )
        if scene.n_unused and all(re.fullmatch(r"band\d+", name) for name in wanted or ()):
            warn(
                f"the model knows its bands only by number, and {args.file.name} has "
                f"{scene.n_unused} more; check that the numbers mean the same in both",
                DataWarning,
            )
        raster = Raster(cube, Runtime.of(None), gaps=GapPolicy("omit"))
        if raster.metadata.used_columns is not None:
            raise ValueError(f"{args.model} needs every one of these bands")

        def results(tile: Tile) -> Array:
            values = raster.selection.read(tile)[0]
            rows = np.zeros((values[..., 0].size, len(used)))
            rows[:, used] = values.reshape(len(rows), -1)
            return application(Table("the raster", rows)).reshape(*values.shape[:-1], -1)

        with replacing(args.out) as path:
            write_windows(
                path,
                map(results, cube.tiles(raster.height)),
                cube.shape[:2],
                names=application.names,
                place=scene.place,
                crs=cube.crs,
            )
    if left_out := math.prod(cube.shape[:2]) - raster.n:
        say(f"{left_out} pixels hold no data")
