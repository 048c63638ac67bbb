"""A file is written in a hidden folder beside its target, and then replaces the old one whole.

A device or a pipe cannot be replaced, so it is sent the finished bytes. The toolkit builds on these
functions to replace a whole set of outputs.
"""

import errno
import io
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

FilePath = str | os.PathLike[str]

MAX_LINKS = 40  # a longer chain of symbolic links is taken for a loop, as on Linux


def _descriptor(path: FilePath) -> int | None:
    """Return the number of the open file that a path such as /dev/stdout leads to, if it does."""
    step = Path(path)
    for _ in range(MAX_LINKS):
        folder = os.path.realpath(step.parent)
        if re.fullmatch(rf"/dev/fd|/proc/{os.getpid()}/fd", folder) and step.name.isdecimal():
            return int(step.name)
        if not step.is_symlink():
            return None
        step = Path(folder) / os.readlink(step)
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))


def is_stream(path: FilePath) -> bool:
    """Say whether a path is a device, a pipe or an open file, none of which can be replaced."""
    if sys.platform == "win32" and os.path.abspath(path).startswith("\\\\.\\"):  # as NUL does
        return True
    return _descriptor(path) is not None or Path(path).is_char_device() or Path(path).is_fifo()


def open_stream(path: FilePath) -> IO[bytes]:
    """Open a stream for writing. Opening /dev/stdout anew would erase a file that it leads to."""
    if (number := _descriptor(path)) == 1 and sys.stdout:
        sys.stdout.flush()
    return open(path if number is None else os.dup(number), "wb")


def take_over(draft: Path, target: Path) -> None:
    """Give a draft the old file's mode, ACL, group and owner, as far as the system allows."""
    import shutil

    old = target.stat()
    with suppress(OSError):
        try:
            shutil.copystat(target, draft)
        finally:
            os.utime(draft)
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(AttributeError, OSError):
            os.chown(draft, owner, group)


def new_hidden_folder(parent: Path, path: FilePath) -> Path:
    try:
        (folder := parent / f".spbss-{os.urandom(6).hex()}").mkdir()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror} in {parent}") from error
    return folder


def check_folder(path: FilePath, *, create: bool = False) -> None:
    """Refuse a path that is a folder or is protected, or whose folder cannot be written to.

    That folder must exist, unless the caller will `create` it.
    """
    if is_stream(path):
        return
    with suppress(FileNotFoundError, NotADirectoryError):
        os.stat(path)  # which finds a loop of links among its folders
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.is_file() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only; name another output")
    if sys.platform == "win32" and target.is_file():
        try:
            os.rename(target, target)  # which Windows refuses for a file that is open
        except PermissionError:
            raise PermissionError(
                f"cannot write {path}: another program has it open; close it there, or name "
                "another output"
            ) from None
    folder = next(each for each in target.parents if each.exists() or not create)
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    new_hidden_folder(folder, path).rmdir()


def described(error: OSError, what: str) -> OSError:
    """Return an error with the same number, whose message says what failed."""
    message = f"{what}: {error.strerror or error}"
    return OSError(error.errno, message) if error.errno else OSError(message)


def write_file(path: FilePath, write: Callable[[IO[bytes]], None]) -> None:
    """Let `write` fill a new file, which takes the place of any old one only when it is whole."""
    import shutil

    if is_stream(path):
        write(whole := io.BytesIO())
        with open_stream(path) as stream:
            stream.write(whole.getbuffer())
        return
    check_folder(path)
    target = Path(path).resolve()
    draft = new_hidden_folder(target.parent, path) / target.name
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            take_over(draft, target)
        os.replace(draft, target)
    except OSError as error:
        raise described(error, f"cannot write {path}") from error
    finally:
        shutil.rmtree(draft.parent, ignore_errors=True)
