"""This package is the spbss command.

Each subcommand has a module with a function `run`. Data pass from `reading` and `samples` through
`estimation` to `output` and `reports`.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from spbss_ext._base.warnings import SBSSWarning

from . import demo, fit, predict, transform
from .arguments import parse
from .messages import WarningLog, say, with_flags

COMMANDS = {"demo": demo.run, "fit": fit.run, "transform": transform.run, "predict": predict.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status. An expected error is printed as one line."""
    args = parse(sys.argv[1:] if argv is None else argv)
    log = WarningLog()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SBSSWarning)
            warnings.showwarning = log.show
            COMMANDS[args.command](args, log)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("SPBSS_TRACEBACK"):
            raise
        say(f"spbss: error: {_reason(error)}")
        return 1
    return 0


def _reason(error: Exception) -> str:
    """Return an error's message in the terms of the command line. A MemoryError may have none."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return with_flags(str(error)) or "out of memory"
