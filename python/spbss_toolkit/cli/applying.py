"""What spbss transform makes of rows: their components, or their denoised variables."""

from argparse import Namespace
from dataclasses import dataclass

from spbss_ext._base.checks import whole_number
from spbss_ext._base.types import Array
from spbss_ext._input.tables import Table
from spbss_ext._result import SBSSResult


@dataclass(frozen=True)
class Application:
    fit: SBSSResult
    keep: int
    denoise: bool

    @classmethod
    def of(cls, args: Namespace, fit: SBSSResult) -> "Application":
        r = len(fit.unmixing)
        keep = r if args.keep is None else whole_number("--keep", args.keep, 1, r)
        if args.denoise and keep == r and fit._spread is None:
            raise ValueError(
                f"all {r} components give the variables back as they were; say with --keep how "
                "many to denoise from"
            )
        return cls(fit, keep, args.denoise)

    @property
    def names(self) -> list[str]:
        return self.fit.variable_names if self.denoise else self.fit.component_names[: self.keep]

    def __call__(self, table: Table) -> Array:
        sources = self.fit.transform(table)[:, : self.keep]
        return self.fit.inverse_transform(sources, self.keep) if self.denoise else sources
