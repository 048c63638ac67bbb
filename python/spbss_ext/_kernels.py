"""A kernel f gives each pair of locations a weight, f(s_i - s_j).

The public classes come first, then what the sums need to know about them, and last the ways to
write a kernel as a string or a tuple.
"""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from ._base.checks import check_size, number
from ._base.pickling import PublicClass, public
from ._base.types import Array
from ._input.arrays import as_numbers
from ._input.sparse import as_graph

NORMAL_95 = 1.6448536269514722
GAUSS_CUTOFF = math.sqrt(2 * math.log(1e13)) / NORMAL_95  # in radii: the weight is 1e-13 there

Lag = float | np.timedelta64 | datetime.timedelta | None


class Kernel(metaclass=PublicClass):
    """The base of all kernels. It is for type annotations, not for subclassing."""

    def _store(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def show(value: Any) -> str:
    """Write a float briefly and without loss."""
    return repr(value).removesuffix(".0")


def _checked_lag(lag: Any) -> Lag:
    """Return a time lag as a float, or as a NumPy time span in a plain unit."""
    if not isinstance(lag, np.timedelta64 | datetime.timedelta):
        return None if lag is None else number("lag", lag)
    span = lag.to_timedelta64() if hasattr(lag, "to_timedelta64") else np.timedelta64(lag)
    unit = np.datetime_data(span.dtype)[0]
    if unit in ("ps", "fs", "as"):
        raise ValueError(f"lag must be in nanoseconds or a longer unit, not {lag!r}")
    span = span if unit == "generic" else span.astype(f"m8[{unit}]")  # without a multiple
    if not span >= np.timedelta64(0):
        raise ValueError(f"lag must not be negative or NaT, but is {lag!r}")
    return span


@dataclass(frozen=True, repr=False)
class Radial(Kernel):
    """A kernel of the distance, which may be kept to one direction or one time lag."""

    _: KW_ONLY
    azimuth: float | None = None
    tolerance: float | None = None
    lag: Lag = None

    def __post_init__(self) -> None:
        self._store("lag", _checked_lag(self.lag))
        if self.azimuth is None:
            if self.tolerance is not None:
                raise ValueError("tolerance is the angle about an azimuth; give azimuth= too")
            return
        self._store("azimuth", number("azimuth", self.azimuth, signed=True))
        tolerance = 22.5 if self.tolerance is None else number("tolerance", self.tolerance)
        if tolerance > 90:
            raise ValueError(f"tolerance must be from 0 to 90 degrees, not {self.tolerance}")
        self._store("tolerance", tolerance)

    def _arguments(self) -> tuple[list[float], dict[str, Any]]:
        """Return the lengths, and the options that are set."""
        lengths = [getattr(self, f.name) for f in fields(self) if f.type is float]
        options = {k: getattr(self, k, None) for k in ("closed", "azimuth", "tolerance", "lag")}
        return lengths, {k: v for k, v in options.items() if v is not None and v is not False}

    def __repr__(self) -> str:
        lengths, options = self._arguments()
        words = [f"{v:g}" for v in lengths] + [f"{k}={show(v)}" for k, v in options.items()]
        return f"{type(self).__name__}({', '.join(words)})"


@dataclass(frozen=True, repr=False)
class Ball(Radial):
    """A kernel of weight 1 up to a distance. Each location pairs with itself too.

    Args:
        radius: in the units of the coordinates.
        azimuth: keeps only the pairs along this direction, in both senses. It is in degrees,
            clockwise from the y axis, and needs two coordinates.
        tolerance: how far a pair may turn from `azimuth`; 22.5 degrees by default.
        lag: keeps only the pairs whose ``time`` differs by exactly this number or time span.
    """

    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("radius", number("radius", self.radius))


@dataclass(frozen=True, repr=False)
class Ring(Radial):
    """A kernel of weight 1 at distances h with ``inner < h <= outer``.

    Args:
        inner, outer: the radii, in the units of the coordinates.
        closed: whether ``h == inner`` counts too, which matters on lattices.
        azimuth, tolerance, lag: as for `Ball`.
    """

    inner: float
    outer: float
    closed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("inner", number("inner radius", self.inner))
        self._store("outer", number("outer radius", self.outer))
        if self.closed not in (True, False):
            raise TypeError(f"closed must be True or False, not {self.closed!r}")
        self._store("closed", bool(self.closed))
        if self.inner >= self.outer:
            raise ValueError(f"the inner radius of {self} must be less than the outer one")


@dataclass(frozen=True, repr=False)
class Gauss(Radial):
    """A kernel of weight ``exp(-(1.645 * h / radius)**2 / 2)``, cut off where that is 1e-13.

    Args:
        radius: in the units of the coordinates.
        azimuth, tolerance, lag: as for `Ball`.
    """

    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("radius", number("radius", self.radius, positive=True))


def unsaved_function(lags: Array) -> Array:
    """Stand in for the function of a `Custom` kernel that was loaded from a model file."""
    raise ValueError("a model file cannot hold the function of a Custom kernel; make it anew")


@dataclass(frozen=True, repr=False)
class Custom(Kernel):
    """A kernel of your own.

    Args:
        f: takes an (m, d) array of the vectors between pairs, and returns m finite weights. It is
            called many times and from several threads.
        support: the distance beyond which the weight is 0.
    """

    f: Callable[[Array], Any]
    support: float

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function of an (m, d) array of lags, not {self.f!r}")
        self._store("support", number("support", self.support, positive=True))

    def __repr__(self) -> str:
        return f"Custom({getattr(self.f, '__name__', 'f')}, support={show(self.support)})"

    def __getstate__(self) -> dict[str, Any]:
        return {"f": None if self.f is unsaved_function else self.f, "support": self.support}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._store("f", unsaved_function if state["f"] is None else state["f"])
        self._store("support", state["support"])

    def _weigh(self, lags: Array) -> Array:
        weights = as_numbers(f"the result of {self}", self.f(lags))
        if weights.shape not in ((len(lags),), (len(lags), 1)):
            raise ValueError(
                f"{self} returned shape {weights.shape} for lags of shape {lags.shape}; "
                "it must return one weight for each row"
            )
        if not (finite := np.isfinite(weights)).all():
            raise ValueError(f"{self} is not finite at the lag {lags[finite.argmin()]}")
        return weights.ravel()


@dataclass(frozen=True, repr=False, eq=False)
class Weights(Kernel):
    """A kernel that lists the weight of each pair of rows.

    Args:
        matrix: an n x n SciPy sparse matrix, array or libpysal graph, in the order of X.
    """

    matrix: Any
    _ids = None  # the labels of its rows, if it had any

    def __post_init__(self) -> None:
        matrix, ids = as_graph("Weights", self.matrix)
        self._store("matrix", matrix)
        self._store("_ids", ids)

    def __repr__(self) -> str:
        return f"Weights({self.matrix.shape[0]} x {self.matrix.shape[1]})"


@public()
def rings(
    edges: Iterable[float],
    *,
    azimuth: float | None = None,
    tolerance: float | None = None,
    lag: Lag = None,
) -> list[Ring]:
    """Make adjacent rings, which share no pair.

    Args:
        edges: two or more rising radii.
        azimuth, tolerance, lag: as for `Ball`.

    Returns:
        A list of `Ring` objects.

    Example:
        >>> sb.rings([0, 25, 50])
        [Ring(0, 25), Ring(25, 50)]
    """
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise TypeError(f"edges must be a list of radii such as [0, 25, 50], not {edges!r}")
    radii = list(edges)
    if len(radii) < 2:
        raise ValueError(f"rings needs at least two edges, such as [0, 25], but got {radii}")
    check_size(1, len(radii) - 1)
    return [
        Ring(inner, outer, azimuth=azimuth, tolerance=tolerance, lag=lag)
        for inner, outer in itertools.pairwise(radii)
    ]


def reach(kernel: Kernel) -> float:
    """Return the greatest distance at which a kernel has weight; 0 for `Weights`."""
    match kernel:
        case Ball():
            return kernel.radius
        case Ring():
            return kernel.outer
        case Gauss():
            return kernel.radius * GAUSS_CUTOFF
        case Custom():
            return kernel.support
    return 0.0


def time_lag(kernel: Kernel) -> Lag:
    return kernel.lag if isinstance(kernel, Radial) else None


def azimuth_of(kernel: Kernel) -> float | None:
    return kernel.azimuth if isinstance(kernel, Radial) else None


def includes_zero(kernel: Kernel, slack: float) -> bool:
    """Say whether distance 0 lies inside a kernel's support."""
    return not isinstance(kernel, Ring) or (kernel.closed and kernel.inner <= slack)


def self_weight(kernel: Kernel, dimensions: int) -> float:
    """Return the weight of a point with itself. `Weights` has its own diagonal instead."""
    if isinstance(kernel, Custom):
        return float(kernel._weigh(np.zeros((1, dimensions)))[0])
    return float(isinstance(kernel, Radial) and includes_zero(kernel, 0) and not kernel.lag)


def weigh(kernel: Kernel, lags: Array, slack: float) -> Array:
    """Return the weights at an array of lag vectors (..., d), leaving time aside.

    A distance within `slack` of an edge lies on it.
    """
    h = np.sqrt(np.einsum("...a,...a->...", lags, lags))
    inside = h <= reach(kernel) + slack
    if isinstance(kernel, Ring) and not includes_zero(kernel, slack):
        inside &= h > kernel.inner + (-slack if kernel.closed else slack)
    if sector := sector_of(kernel):
        x, y, sine, cosine = sector
        along, across = lags @ np.array([x, y]), lags @ np.array([y, -x])
        inside &= np.abs(across) * cosine - np.abs(along) * sine <= slack
    weights = inside.astype(np.float64)
    if isinstance(kernel, Gauss):
        weights[inside] = np.exp(-decay_of(kernel) * h[inside] ** 2)
    elif isinstance(kernel, Custom) and inside.any():
        weights[inside] = kernel._weigh(lags[inside])
    return weights


def decay_of(kernel: Kernel) -> float:
    """Return c in the weight exp(-c h^2)."""
    return (NORMAL_95 / kernel.radius) ** 2 / 2 if isinstance(kernel, Gauss) else 0.0


def sector_of(kernel: Kernel) -> tuple[float, float, float, float] | None:
    """Return the unit vector of a kernel's azimuth, and the sine and cosine of its tolerance."""
    if not isinstance(kernel, Radial) or kernel.azimuth is None or kernel.tolerance is None:
        return None
    azimuth, tolerance = math.radians(kernel.azimuth % 180), math.radians(kernel.tolerance)
    return math.sin(azimuth), math.cos(azimuth), math.sin(tolerance), math.cos(tolerance)


Kernels = Kernel | str | Sequence[Any]

_KINDS: dict[str, Any] = {"ball": Ball, "ring": Ring, "gauss": Gauss, "rings": rings}
_EXAMPLES = "'ball:50', 'ring:25:50', 'rings:0,25,50' or 'gauss:10'"


def is_weighted(kernel: Kernel, metric: str) -> bool:
    """Say whether the core must weigh each pair. On a sphere, that is how it finds directions."""
    curved = metric == "haversine" and sector_of(kernel) is not None
    return curved or isinstance(kernel, Custom) or decay_of(kernel) > 0


def is_auto(kernels: object) -> bool:
    return isinstance(kernels, str) and kernels.strip().lower() == "auto"


def is_adjacent(kernels: object) -> bool:
    return isinstance(kernels, str) and kernels.strip().lower() == "adjacent"


def parse_kernels(kernels: Kernels) -> tuple[Kernel, ...]:
    """Flatten any accepted spelling other than "auto" to kernel objects."""
    parsed = tuple(_flatten(kernels))
    if not parsed:
        raise ValueError(f"kernels is empty; give at least one, such as {_EXAMPLES}")
    check_size(1, len(parsed))
    return parsed


def _flatten(spec: Any) -> list[Kernel]:
    if isinstance(spec, Kernel):
        return [spec]
    if isinstance(spec, list | tuple) and all(isinstance(item, Kernel) for item in spec):
        return list(spec)
    if is_auto(spec):
        raise ValueError(f"'auto' cannot be used here; name kernels such as {_EXAMPLES}")
    if is_adjacent(spec):
        raise ValueError(f"'adjacent' is for a raster, and stands alone; here use {_EXAMPLES}")
    if isinstance(spec, str):
        return _from_string(spec)
    if isinstance(spec, numbers.Real):
        raise TypeError(
            f"the bare number {spec} does not say which kernel is meant; write Ball({spec}) or "
            f"'ball:{spec}', or rings([...]) for a list of edges"
        )
    if not isinstance(spec, Sequence) and not (isinstance(spec, np.ndarray) and spec.ndim == 1):
        raise TypeError(
            f"kernels must be kernel objects or strings such as {_EXAMPLES}, not "
            f"{type(spec).__name__}; wrap a function in Custom and a matrix in Weights"
        )
    if len(spec) > 1 and isinstance(spec[0], str) and spec[0].strip().lower() in _KINDS:
        return _build(spec[0], list(spec[1:]), {}, spec)
    return [kernel for item in spec for kernel in _flatten(item)]


def _build(kind: str, lengths: list[Any], options: dict[str, Any], spec: Any) -> list[Kernel]:
    """Make the kernels of one kind, given their lengths. `spec` is quoted in errors."""
    kind = kind.strip().lower()
    if kind == "rings" and lengths:
        edges = lengths[0] if np.ndim(lengths[0]) == 1 and len(lengths) == 1 else lengths
        return list(rings(edges, **options))
    if kind not in _KINDS or len(lengths) != (2 if kind == "ring" else 1):
        raise ValueError(f"cannot read the kernel {spec!r}; write it like {_EXAMPLES}")
    return [_KINDS[kind](*lengths, **options)]


def _from_string(spec: str) -> list[Kernel]:
    kind, *words = (word.strip() for word in spec.split(":"))
    lengths: list[float] = []
    options: dict[str, Any] = {}
    try:
        for word in words:
            name, _, value = word.partition("=")
            if word == "closed" and kind.lower() == "ring":
                options[word] = True
            elif name == "lag" and (span := re.fullmatch(r"(\d+)([YMWDdhms]|[mun]s)", value)):
                unit: Any = span[2].replace("d", "D")
                options[name] = np.timedelta64(int(span[1]), unit)
            elif name in ("azimuth", "tolerance", "lag"):
                options[name] = float(value)
            else:
                lengths += map(float, word.split(",") if kind.lower() == "rings" else [word])
    except (ValueError, OverflowError):
        raise ValueError(f"cannot read the kernel {spec!r}; write it like {_EXAMPLES}") from None
    return _build(kind, lengths, options, spec)


def to_string(kernel: Radial) -> str:
    """Return the string that reads back as exactly this kernel."""
    lengths, options = kernel._arguments()
    words = [type(kernel).__name__.lower(), *map(show, lengths)]
    for name, value in options.items():
        if isinstance(value, np.timedelta64):
            unit = np.datetime_data(value.dtype)[0].replace("generic", "")
            words.append(f"{name}={value.astype(np.int64)}{unit}")
        else:
            words.append(name if value is True else f"{name}={show(value)}")
    return ":".join(words)
