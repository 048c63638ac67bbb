"""The command line and the output that all benchmarks share."""

import argparse
import inspect
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

options = argparse.Namespace(quick=False)


class Skip(Exception):
    """A section lacks something that it needs."""


def size(full: T, quick: T) -> T:
    return quick if options.quick else full


def data_file(name: str) -> Path:
    if "SPBSS_DATA" not in os.environ:
        raise Skip(f"set SPBSS_DATA to the folder that holds {name}")
    return Path(os.environ["SPBSS_DATA"]) / name


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    words = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(words), "|", flush=True)


def save(figure: Any, name: str) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / f"{name}.png", dpi=80)


def in_interpreter(python: str | None, call: Callable[..., T], *args: Any, **environment: str) -> T:
    """Call a function of a benchmark in a fresh process of an interpreter, by default this one."""
    script = Path(inspect.getfile(call))
    code = (
        f"import pickle, sys; sys.path[0] = {str(script.parent)!r}; "
        f"from {script.stem} import {call.__name__} as call; "
        "pickle.dump(call(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
    )
    command = [python or sys.executable, "-c", code]
    output = subprocess.check_output(
        command, input=pickle.dumps(args), env=os.environ | environment
    )
    return pickle.loads(output)


def run(description: str | None, *sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path("bench/out"), help="folder for figures")
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another release")
    parser.add_argument("--peer", metavar="FILE", help="another implementation, for factors.py")
    parser.parse_args(namespace=options)
    if unknown := set(options.sections) - set(by_name):
        parser.error(f"unknown section {min(unknown)}; choose from {', '.join(by_name)}")
    for name in options.sections or by_name:
        try:
            by_name[name]()
        except Skip as reason:
            print(f"\n{name} is skipped: {reason}", file=sys.stderr)
