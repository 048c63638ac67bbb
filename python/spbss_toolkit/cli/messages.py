"""Messages go to standard error, one line each, with the library's keywords written as flags.

The library knows nothing of the command line, so its remedies are translated here.
"""

import ast
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator

KEYWORDS = (
    *("censored", "columns", "decimal", "encoding", "grid_shape", "groups", "kernels", "metric"),
    *("n_neighbors", "na_values", "nan_policy", "negative_limits", "refine", "scatter", "sep"),
    *("sheet", "text", "time", "variant", "n_components", "pca"),
    *("transform", "search", "whitening"),
)
RENAMED = {"text": "exclude"}
_VALUE = r"'[^']*'|\[[^\]]*\]|\{[^}]*\}|\([^)]*\)|True|\d+"
_OPTION = re.compile(rf"(?<![^\s(])({'|'.join(KEYWORDS)})=({_VALUE}|(?![^\s,;:.)]))")
_OPERATOR = re.compile(r'[^"]*[&|<>^(),;][^"]*')  # in a word that has no quotes yet
_SITE = re.compile(r"the site of data row (\d+)")


def say(text: str) -> None:
    print(" ".join(text.split()), file=sys.stderr)


def _words(value: object) -> Iterator[str]:
    """Yield the words that stand for a Python value on the command line. True needs none."""
    if isinstance(value, dict):
        for column, codes in value.items():
            yield from (word if column == "*" else f"{column}={word}" for word in _words(codes))
    elif isinstance(value, list | tuple):
        yield from map(str, value)
    elif value is not True:
        yield str(value)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def flag_words(name: str, value: object) -> list[str]:
    return [flag(name), *_words(value)]


def command_line(words: Iterable[str]) -> str:
    """Join words, quoted for this system's shell. cmd.exe knows only double quotes."""
    if sys.platform != "win32":
        return shlex.join(words)
    quoted = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(f'"{each}"' if _OPERATOR.fullmatch(each) else each for each in quoted)


def _as_flag(match: re.Match[str]) -> str:
    """Return a matched keyword=value as a flag and its words, quoted for a shell."""
    name = RENAMED.get(match[1], match[1])
    try:
        return command_line(flag_words(name, ast.literal_eval(match[2])))
    except (ValueError, SyntaxError):  # no value, or one that only stands for a value
        return " ".join([flag(name), *re.findall(r"\w+", match[2])])


def with_flags(text: str) -> str:
    """Rewrite nan_policy='omit' as --nan-policy omit, and so on."""
    return _OPTION.sub(_as_flag, text).replace("compositions.replace_zeros", "--replace-zeros")


class WarningLog:
    """This log shows each warning once, and keeps it for the report."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.identify: Callable[[int], str] = lambda row: ""  # what the file calls a row's site

    def show(self, message: Warning | str, *_: object, **__: object) -> None:
        text = _SITE.sub(lambda site: site[0] + self.identify(int(site[1])), str(message))
        if (text := with_flags(text)) not in self.texts:
            self.texts.append(text)
            say(f"warning: {text}")
