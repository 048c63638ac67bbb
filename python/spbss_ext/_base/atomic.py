"""A file is written beside its target and then renamed, so a failed write loses nothing."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]


def check_folder(path: FilePath) -> None:
    """Refuse a path whose folder is missing, or that is a folder itself."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")


def is_stream(path: FilePath) -> bool:
    """Say whether a path is a device or a pipe, such as /dev/null, which cannot be replaced."""
    return Path(path).is_char_device() or Path(path).is_fifo()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of `path` on success."""
    if is_stream(path):
        yield Path(path)
        return
    target = Path(path).resolve()
    check_folder(path)
    draft = target.with_name(f".{os.urandom(4).hex()}.{target.name}")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
