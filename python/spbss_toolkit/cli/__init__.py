"""This package is the spbss command.

Each subcommand has a module with a function `run`. Data pass from `reading` and `input_table`
through `estimation` to `output` and `reports`.
"""

import errno
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from spbss_ext._base.warnings import SBSSWarning

from . import bench, demo, fit, predict, transform
from .arguments import parse
from .messages import WarningLog, say, with_flags

COMMANDS = {
    "demo": demo.run,
    "fit": fit.run,
    "transform": transform.run,
    "predict": predict.run,
    "bench": bench.run,
}
NOT_GEOREFERENCED = "Dataset has no geotransform|The given matrix is equal to Affine.identity"


class Terminated(BaseException):
    """SIGTERM unwinds the command as Ctrl-C does, so that no draft stays behind."""


def _terminate(*_: object) -> None:
    raise Terminated


@contextmanager
def _own_process(log: WarningLog) -> Iterator[None]:
    """Set up what belongs to the whole process, and restore it. The library itself never does."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", SBSSWarning)
        warnings.filterwarnings("ignore", NOT_GEOREFERENCED)
        warnings.showwarning = log.show
        with suppress(ValueError):  # only the main thread handles signals
            previous = signal.signal(signal.SIGTERM, _terminate)
            stack.callback(signal.signal, signal.SIGTERM, previous or signal.SIG_DFL)
        for stream in (sys.stdout, sys.stderr):  # whose encoding may lack a column's letters
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, encoding=stream.encoding, errors=stream.errors)
                # Windows would write to a file or a pipe in an old code page.
                utf8 = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
                stream.reconfigure(encoding="utf-8" if utf8 else None, errors="backslashreplace")
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status. An expected error is printed as one line."""
    args = parse(sys.argv[1:] if argv is None else argv)
    log = WarningLog()
    try:
        with _own_process(log):
            COMMANDS[args.command](args, log)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Terminated:
        say("terminated")
        return 143
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if _is_closed_pipe(error):  # the reader has all it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        if os.environ.get("SPBSS_TRACEBACK"):
            raise
        say(f"spbss: error: {_reason(error)}")
        return 1
    return 0


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports a write to one as an invalid argument, and names no file."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None and error.__cause__ is None
    return isinstance(error, BrokenPipeError)


def _reason(error: Exception) -> str:
    """Return an error's message in the terms of the command line. A MemoryError may have none."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return with_flags(getattr(error, "strerror", None) or str(error)) or "out of memory"
