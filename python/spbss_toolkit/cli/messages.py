"""Messages go to standard error, one line each, with the library's keywords written as flags."""

import ast
import re
import shlex
import sys
from collections.abc import Iterator

KEYWORDS = (
    *("censored", "columns", "decimal", "encoding", "grid_shape", "groups", "kernels", "metric"),
    *("n_neighbors", "na_values", "nan_policy", "negative_limits", "refine", "scatter", "sep"),
    *("sheet", "text", "time", "variant", "n_components", "pca"),
    *("transform", "search"),
)
RENAMED = {"text": "exclude"}
_VALUE = r"'[^']*'|\[[^\]]*\]|\{[^}]*\}|\([^)]*\)|True|\d+"
_OPTION = re.compile(rf"(?<![^\s(])({'|'.join(KEYWORDS)})=({_VALUE}|(?![^\s,;:.)]))")


def say(text: str) -> None:
    print(" ".join(text.split()), file=sys.stderr)


def _words(value: object) -> Iterator[str]:
    if isinstance(value, dict):
        for column, codes in value.items():
            yield from (word if column == "*" else f"{column}={word}" for word in _words(codes))
    elif isinstance(value, list | tuple):
        yield from map(str, value)
    elif value is not True:
        yield str(value)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_flag(found: re.Match[str]) -> str:
    word = flag(RENAMED.get(found[1], found[1]))
    try:
        return shlex.join([word, *_words(ast.literal_eval(found[2]))])
    except (ValueError, SyntaxError):  # no value, or one that only stands for a value
        return " ".join([word, *re.findall(r"\w+", found[2])])


def with_flags(text: str) -> str:
    """Turn nan_policy='omit' into --nan-policy omit, and so on."""
    return _OPTION.sub(_as_flag, text).replace("compositions.replace_zeros", "--replace-zeros")


class WarningLog:
    """Shows each warning once, and keeps it for the report."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def show(self, message: Warning | str, *_: object, **__: object) -> None:
        if (text := with_flags(str(message))) not in self.texts:
            self.texts.append(text)
            say(f"warning: {text}")
