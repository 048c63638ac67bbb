"""An `Estimator` is all that the rest of the package needs to know about one way to separate.

Stability, prediction, the command, the scikit-learn class and the battery of tests ask this record,
and never name an estimator themselves.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array
from spbss_ext._input.options import NAMES, Options
from spbss_ext._points.artefacts import screen, with_artefacts
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult

DATA = ("coords", "X", "time", "groups")


@dataclass(frozen=True, eq=False)
class Estimator:
    """The public `function` shows in its signature which options the estimator takes."""

    name: str  # the `method` of its results
    label: str  # the value of `method` in the command and in the scikit-learn class
    function: Callable[..., SBSSResult]
    separate: Callable[[Survey, Options], SBSSResult]  # the work, on input that has been converted

    resistant: bool = False  # scattered wrong cells do it no harm, so they bring no warning
    row_weights: Callable[[Array], Array] | None = None  # each row's say, given the sources
    refits_folds: bool = True  # cross-validation may run it again in each fold
    allows_gaps: bool = False  # the likelihood of `fit_field` may take its place for rows with gaps
    on_rasters: bool = False  # `jd_sbss_grid` gives its results too
    has_standard_errors: bool = False

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """The default of each argument, which is `inspect.Parameter.empty` if it must be given."""
        return {name: each.default for name, each in signature(self.function).parameters.items()}

    def takes(self, name: str) -> bool:
        return name in self.defaults

    @property
    def own_options(self) -> list[str]:
        """The arguments that `jd_sbss` does not have, which `separate` finds in `Options.own`."""
        return [name for name in self.defaults if name not in (*DATA, *NAMES)]

    def run(self, arguments: Mapping[str, Any]) -> SBSSResult:
        """Do the whole work of the public function, given its `locals()`."""
        own = {name: arguments[name] for name in self.own_options}
        options = Options.among(arguments).with_own(**own)
        coords, X, time, groups = map(arguments.get, DATA)
        survey = Survey.of(coords, X, options, time, groups)
        artefacts = screen(survey, resistant=self.resistant)
        return with_artefacts(self.fit(survey, options), artefacts)

    def fit(self, survey: Survey, options: Options) -> SBSSResult:
        return replace(self.separate(survey, options), method=self.name)
