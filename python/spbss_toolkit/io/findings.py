"""What the cells of a table call for: an error or a warning of each kind, for all its columns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from spbss_ext._base.checks import listing
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.nodata import SuspectedCodes

from . import cells as cells

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass
class Findings:
    censored: str
    words: dict[str, str] = field(default_factory=dict)  # each stray word, and where it first is
    limits: dict[str, str] = field(default_factory=dict)  # by column, where the first stands
    replaced: dict[str, int] = field(default_factory=dict)  # by column
    suspects: dict[str, SuspectedCodes] = field(default_factory=dict)  # by column

    def report(self, frame: "DataFrame") -> None:
        choose = "say what censored values become with censored='half' (or limit, or missing)"
        if self.words:
            words = list(self.words)
            raise ValueError(
                f"{self.words[words[0]]}; that is no number. Correct it, declare it with "
                f"na_values={words[:12]}, or leave the column out with text= or columns="
                + (f". Also, {next(iter(self.limits.values()))}; {choose}" if self.limits else "")
            )
        if self.limits:
            raise ValueError(f"{next(iter(self.limits.values()))}; {choose}")
        if self.replaced:
            columns = listing(f"{name!r} ({count})" for name, count in self.replaced.items())
            warn(
                f"replaced {sum(self.replaced.values())} censored values by the rule "
                f"'{self.censored}', in column {columns}",
                DataWarning,
            )
        self._warn_of_suspects()
        flags = [name for name in frame if cells.is_text(frame[name]) and _only_flags(frame[name])]
        if flags:
            warn(
                f"column {listing(map(repr, flags), 6)} holds flags such as '<', which are not "
                "applied: the values that they qualify are used as written",
                DataWarning,
            )

    def _warn_of_suspects(self) -> None:
        for limits in (False, True):
            found = {name: s.values for name, s in self.suspects.items() if s.limits == limits}
            if not found:
                continue
            shown = {name: [f"{v:.7g}" for v in values] for name, values in found.items()}
            codes = ", ".join(dict.fromkeys(code for own in shown.values() for code in own))
            places = listing((f"{name!r} has {listing(own)}" for name, own in shown.items()), 5)
            remedy = (
                f"which looks like a code for no data; if so, declare it with na_values=[{codes}]"
            )
            if limits:
                remedy = (
                    "which looks like a detection limit or a code for no data; read -x as below x "
                    f"with negative_limits=True censored='half', or declare na_values=[{codes}]"
                )
            warn(f"column {places}, {remedy}", DataWarning)


def _only_flags(column: "Series") -> bool:
    if not column.iloc[:1000].dropna().astype(str).str.len().le(1).all():
        return False
    texts = set(cells.distinct_texts(column))
    return bool(texts & {"<", ">"}) and all(len(text) <= 1 for text in texts)
