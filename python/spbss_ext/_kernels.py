"""A kernel f gives each pair of locations a weight, f(s_i - s_j).

Each class holds all that the package needs to know of its kind of kernel. After the classes come
the ways to write a kernel as a string or a tuple.
"""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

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

    # These members are what the package asks of a kernel. They start with an underscore only to
    # keep them from users. A `slack` is the rounding error of a distance: a pair that lies within
    # it of an edge counts as lying on that edge.

    _is_spatial: ClassVar[bool] = True  # the weight is a function of the vector between two sites
    _is_symmetric: ClassVar[bool] = True  # that vector and its opposite have the same weight
    _is_indicator: ClassVar[bool] = False  # every weight is 0 or 1

    @property
    def _reach(self) -> float:
        """The greatest distance that has weight."""
        return 0.0

    def _profile(self, lags: Array) -> Array:
        """Return the weights at (m, d) vectors between pairs, all of which the kernel holds."""
        return np.ones(len(lags))

    @property
    def _inner_edge(self) -> tuple[float, bool]:
        """The distance at which the weights start, and whether that distance itself has weight."""
        return 0.0, True

    @property
    def _width(self) -> float:
        """The length that the coordinates must resolve."""
        return self._reach - self._inner_edge[0]

    @property
    def _decay(self) -> float:
        """The c of a weight exp(-c h^2), which the core sums without calling `_profile`; or 0."""
        return 0.0

    @property
    def _time_lag(self) -> Lag:
        return None

    @property
    def _sector(self) -> tuple[float, float, float, float] | None:
        """The unit vector of any azimuth, followed by the sine and the cosine of its tolerance."""
        return None

    @property
    def _spec(self) -> str | None:
        """The string that reads back as exactly this kernel, if there is one."""
        return None

    def _is_flat_over(self, extent: float) -> bool:
        """Say whether all distances up to `extent` have the same weight, or nearly so."""
        return False

    def _is_weighted(self, metric: str) -> bool:
        """Say whether the core must weigh each pair. On a sphere it finds directions that way."""
        return not self._is_indicator or (metric == "haversine" and self._sector is not None)

    def _shell(self, slack: float, chord: Callable[[float], float] = float) -> tuple[float, float]:
        """Return the range (low, high] of the straight-line distances that have weight.

        `chord` turns a length of the metric into such a distance. A negative `low` includes 0.
        """
        inner, closed = self._inner_edge
        low = -1.0 if closed and inner <= slack else chord(inner) + (-slack if closed else slack)
        return low, chord(self._reach) + slack

    def _weights(self, lags: Array, slack: float) -> Array:
        """Return the weights at any array of vectors (..., d), leaving time aside."""
        h, (low, high) = _lengths(lags), self._shell(slack)
        inside = (low < h) & (h <= high)
        if sector := self._sector:
            x, y, sine, cosine = sector
            along, across = lags @ np.array([x, y]), lags @ np.array([y, -x])
            inside &= np.abs(across) * cosine - np.abs(along) * sine <= slack
        weights = inside.astype(np.float64)
        if not self._is_indicator and inside.any():
            weights[inside] = self._profile(lags[inside])
        return weights

    def _self_weight(self, dimensions: int) -> float:
        """Return the weight of a row with itself. `Weights` has its own diagonal instead."""
        if not self._is_spatial or self._time_lag or self._inner_edge != (0, True):
            return 0.0
        return float(self._profile(np.zeros((1, dimensions)))[0])

    def _store(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _lengths(lags: Array) -> Array:
    return np.sqrt(np.einsum("...a,...a->...", lags, lags))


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
    """A kernel of the distance, which may be kept to one direction or one time lag.

    The float fields of a subclass are its lengths. Its strings start with its `_kind`.
    """

    _kind: ClassVar[str]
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

    @property
    def _time_lag(self) -> Lag:
        return self.lag

    @property
    def _sector(self) -> tuple[float, float, float, float] | None:
        if self.azimuth is None or self.tolerance is None:
            return None
        azimuth, tolerance = math.radians(self.azimuth % 180), math.radians(self.tolerance)
        return math.sin(azimuth), math.cos(azimuth), math.sin(tolerance), math.cos(tolerance)

    @property
    def _spec(self) -> str:
        lengths, options = self._arguments()
        words = [self._kind, *map(show, lengths)]
        for name, value in options.items():
            if isinstance(value, np.timedelta64):
                unit = np.datetime_data(value.dtype)[0].replace("generic", "")
                words.append(f"{name}={value.astype(np.int64)}{unit}")
            else:
                words.append(name if value is True else f"{name}={show(value)}")
        return ":".join(words)

    @classmethod
    def _length_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.type is float]

    def _arguments(self) -> tuple[list[float], dict[str, Any]]:
        """Return the lengths, and the options that are set."""
        lengths = [getattr(self, name) for name in self._length_names()]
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
    _kind, _is_indicator = "ball", True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("radius", number("radius", self.radius))

    @property
    def _reach(self) -> float:
        return self.radius

    def _is_flat_over(self, extent: float) -> bool:
        return self.radius >= extent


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
    _kind, _is_indicator = "ring", True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("inner", number("inner radius", self.inner))
        self._store("outer", number("outer radius", self.outer))
        if self.closed not in (True, False):
            raise TypeError(f"closed must be True or False, not {self.closed!r}")
        self._store("closed", bool(self.closed))
        if self.inner >= self.outer:
            raise ValueError(f"the inner radius of {self} must be less than the outer one")

    @property
    def _reach(self) -> float:
        return self.outer

    @property
    def _inner_edge(self) -> tuple[float, bool]:
        return self.inner, self.closed


@dataclass(frozen=True, repr=False)
class Gauss(Radial):
    """A kernel of weight ``exp(-(1.645 * h / radius)**2 / 2)``, cut off where that is 1e-13.

    Args:
        radius: in the units of the coordinates.
        azimuth, tolerance, lag: as for `Ball`.
    """

    radius: float
    _kind = "gauss"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("radius", number("radius", self.radius, positive=True))

    @property
    def _reach(self) -> float:
        return self.radius * GAUSS_CUTOFF

    @property
    def _width(self) -> float:
        return self.radius

    @property
    def _decay(self) -> float:
        return (NORMAL_95 / self.radius) ** 2 / 2

    def _profile(self, lags: Array) -> Array:
        return np.exp(-self._decay * _lengths(lags) ** 2)

    def _is_flat_over(self, extent: float) -> bool:
        return self.radius >= 100 * extent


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
    _is_symmetric = False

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

    @property
    def _reach(self) -> float:
        return self.support

    def _profile(self, lags: Array) -> Array:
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
    _is_spatial = False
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


Kernels = Kernel | str | Sequence[Any]

_KINDS: dict[str, Any] = {each._kind: each for each in Radial.__subclasses__()}
_EXAMPLES = "'ball:50', 'ring:25:50', 'rings:0,25,50' or 'gauss:10'"


def is_auto(kernels: object) -> bool:
    return isinstance(kernels, str) and kernels.strip().lower() == "auto"


def is_adjacent(kernels: object) -> bool:
    return isinstance(kernels, str) and kernels.strip().lower() == "adjacent"


def parse_kernels(kernels: Kernels) -> tuple[Kernel, ...]:
    """Flatten any accepted spelling other than "auto" to kernel objects."""
    parsed = tuple(_flatten(kernels))
    if not parsed:
        raise ValueError(f"kernels is empty; give at least one, such as {_EXAMPLES}")
    if foreign := [each for each in parsed if not isinstance(each, Radial | Custom | Weights)]:
        raise TypeError(
            f"{type(foreign[0]).__name__} is a subclass of Kernel, which is closed; pass its "
            "function as Custom(f, support)"
        )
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
    if len(spec) > 1 and isinstance(spec[0], str) and spec[0].strip().lower() in (*_KINDS, "rings"):
        return _build(spec[0], list(spec[1:]), {}, spec)
    return [kernel for item in spec for kernel in _flatten(item)]


def _build(kind: str, lengths: list[Any], options: dict[str, Any], spec: Any) -> list[Kernel]:
    """Make the kernels of one kind, given their lengths. `spec` is quoted in errors."""
    kind = kind.strip().lower()
    if kind == "rings" and lengths:
        edges = lengths[0] if np.ndim(lengths[0]) == 1 and len(lengths) == 1 else lengths
        return list(rings(edges, **options))
    if kind not in _KINDS or len(lengths) != len(_KINDS[kind]._length_names()):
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
