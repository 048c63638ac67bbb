"""A fit is applied to a chunked xarray cube one chunk at a time, when that is computed."""

from functools import partial
from typing import Any

import numpy as np
import xarray

from spbss_ext._base.types import Array, Data
from spbss_ext._result import SBSSResult

from .xarrays.dimensions import bands_last, decoded


class LazySources(xarray.DataArray):  # type: ignore[no-untyped-call]
    """A DataArray that programs can still reshape and mask, as the NumPy array of version 0.4.0."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        if name in ("reshape", "ravel", "flatten", "tolist"):
            return getattr(self.values, name)
        return super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        first = key[0] if isinstance(key, tuple) and key else key
        is_mask = np.ndim(first) > 1 and np.asarray(first).dtype == bool
        return self.values[key] if is_mask else super().__getitem__(key)

    def __reduce__(self) -> Any:
        """Pickle as a plain DataArray, since this module is private."""
        coords = dict(self.coords.variables)
        return xarray.DataArray, (self.data, coords, self.dims, self.name, self.attrs)


def transform_lazily(fit: SBSSResult, X: Data) -> Data:
    """Return the components as a lazy array, with the coordinates of X."""
    cube = decoded("X", bands_last("X", X, fit.columns))
    band, r = cube.dims[-1], len(fit.unmixing)
    if cube.shape[-1] != len(fit.mean):
        raise ValueError(f"X has shape {cube.shape}, but the fit needs {len(fit.mean)} columns")
    stacked = cube.chunk({band: -1}).data
    sources = stacked.map_blocks(
        partial(_transform_chunk, fit), chunks=(*stacked.chunks[:-1], (r,)), meta=np.empty(0)
    )
    coords = {name: each for name, each in cube.coords.items() if band not in each.dims}
    coords["component"] = fit.component_names
    return LazySources(sources, coords, (*cube.dims[:-1], "component"), "sources")


def _transform_chunk(fit: SBSSResult, chunk: Array) -> Array:
    """A chunk without data is an ordinary part of a scene, and no dead batch."""
    if np.isnan(chunk).all():
        return np.full((*chunk.shape[:-1], len(fit.unmixing)), np.nan)
    return fit.transform(chunk, n_threads=1)
