"""Each option is declared here once. Below the public signatures they all travel as one value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from .._base.checks import number, one_of, whole_number
from .._base.runtime import Runtime
from .._base.types import MAX_SWEEPS, SCATTERS, TOL, Refine


@dataclass(frozen=True, repr=False, eq=False)
class Options:
    """The options of a fit, as `jd_sbss` describes them. Data such as `time` are not among them.

    An option that can be judged without the data is checked here, before any work.
    """

    kernels: Any = "auto"
    scatter: str = "covariance"
    whitening: Any = None
    refine: Refine = False
    n_components: int | None = None
    pca: int | None = None
    center: bool = True
    metric: str = "euclidean"
    transform: str | None = None
    nan_policy: str = "raise"
    n_threads: int | None = None
    progress: bool = False
    # What belongs to one estimator alone: its own keywords, and what it chose for itself.
    own: Mapping[str, Any] = field(default_factory=dict)

    # No attribute of a result shows the options from here on, so it keeps them in `recorded`.
    tol: float = TOL
    max_sweeps: int = MAX_SWEEPS

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["tol"] = number("tol", self.tol)
        checked["max_sweeps"] = whole_number("max_sweeps", self.max_sweeps, 1)
        one_of("scatter", self.scatter, SCATTERS)
        if not isinstance(self.refine, str):
            checked["refine"] = bool(self.refine)
        elif self.refine != "gaussian":
            raise ValueError(f"refine must be True, False or 'gaussian', not {self.refine!r}")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options from a public function's `locals()`. Others keep their defaults."""
        return cls(**{name: arguments[name] for name in NAMES if name in arguments})

    @property
    def runtime(self) -> Runtime:
        return Runtime.of(self.n_threads, self.progress)

    def with_own(self, **own: Any) -> "Options":
        return replace(self, own=own)

    @property
    def recorded(self) -> dict[str, Any]:
        """What a result must keep beside its attributes, to be logged and to be fitted again."""
        values = ((name, getattr(self, name)) for name in RECORDED)
        return {**self.own, **{k: v for k, v in values if v != getattr(DEFAULTS, k)}}


DEFAULTS = Options()
NAMES = tuple(each.name for each in fields(Options))
RECORDED = NAMES[NAMES.index("own") + 1 :]
