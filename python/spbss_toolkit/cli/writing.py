"""Writes the maps of spbss predict, as bands or as rows."""

import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.types import Array, Mask
from spbss_ext._input.coords import Space
from spbss_ext._input.tables import with_nan_rows

from ..io.formats import is_geotiff
from ..io.geotiff import write_bands
from ..io.write import write_parts
from .layers import Spool
from .output import apart_from, with_results
from .targets import Targets

if TYPE_CHECKING:
    from pandas import DataFrame


def write_maps(
    args: Namespace,
    path: Path,
    targets: Targets,
    inside: Mask,
    names: list[str],
    blocks: Iterable[Array],
    space: Space,
) -> None:
    if is_geotiff(args.out):
        cubes = (with_nan_rows(block, inside).reshape(*targets.shape, -1) for block in blocks)
        place = targets.placement(args.grid)
        write_bands(path, cubes, targets.shape, names=names, place=place, crs=space.crs)
        return
    labels = apart_from(targets.labels, names)
    axes = list(labels.columns[-space.dimensions :])
    # Beside the output there is room, where the system's temporary folder may be memory.
    with tempfile.TemporaryFile(dir=None if path == args.out else path.parent) as file:
        tables = _tables(labels, names, Spool(file, inside, blocks))
        write_parts(tables, path, labels=labels, coords=axes, crs=space.crs)


def _tables(labels: "DataFrame", names: list[str], spool: Spool) -> Iterator["DataFrame"]:
    done = 0
    for part in spool.parts():
        yield with_results(labels.iloc[done : done + len(part)], names, part)
        done += len(part)
