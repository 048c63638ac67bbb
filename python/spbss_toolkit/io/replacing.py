"""The outputs of a command replace the old ones all together, or not at all.

Each file is drafted under its own name in a hidden folder beside its target, where a library may
add sidecar files. Only when all the drafts are finished do they take the place of the old files. If
one cannot, those that already have are taken back.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from spbss_ext._base.atomic import (
    FilePath,
    check_folder,
    described,
    is_stream,
    new_hidden_folder,
    open_stream,
    take_over,
)


def not_whole(detail: object) -> OSError:
    """Return the error for a draft that does not read back as it was written."""
    return OSError(f"it cannot be read back whole ({detail}); is the disk full?")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other runs from replacing files in a folder meanwhile, where the system has locks.

    The lock is on a file of our own, since the user's `flock` may hold one on the folder.
    """
    path = folder / ".spbss-lock"
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            while True:
                stack.callback(os.close, number := os.open(path, os.O_RDONLY | os.O_CREAT, 0o666))
                fcntl.flock(number, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, number, fcntl.LOCK_UN)  # a forked child shares the lock
                with suppress(FileNotFoundError):  # the run before this one has removed the file
                    if os.path.samestat(os.fstat(number), path.stat()):
                        break
            stack.callback(path.unlink, missing_ok=True)
        yield


def _beside(path: FilePath) -> Path:
    """Return a path with its folder resolved, but not a link at its end."""
    return Path(path).parent.resolve() / Path(path).name


class Outputs:
    """The files of one run, which replace the old ones at the end of a `with` block.

    No file among the `inputs` is ever replaced or removed. `sidecars` lists by suffix the endings
    of the files that belong to another, and so go with it.
    """

    def __init__(
        self,
        inputs: Iterable[FilePath | None] = (),
        sidecars: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        self._sidecars = sidecars or {}
        self._inputs = [Path(path) for path in inputs if path and Path(path).is_file()]
        self._folders: dict[Path, Path] = {}  # the hidden one in each folder that changes
        self._drafts: dict[Path, Path | None] = {}  # by target; None removes it
        self._stale: dict[Path, Callable[[], bool]] = {}

    def _with_sidecars(self, target: Path) -> list[Path]:
        endings = ("", *self._sidecars.get(target.suffix.lower(), ()))
        return [target.with_name(target.name + ending) for ending in endings]

    def _is_input(self, path: Path) -> bool:
        return path.is_file() and any(path.samefile(each) for each in self._inputs)

    def check(self, path: FilePath, *, create: bool = False) -> None:
        """Refuse, before the work, a path that could not be written after it."""
        if self._is_input(Path(path)):
            raise ValueError(f"{path} is an input, and would be overwritten; name another output")
        check_folder(path, create=create)

    def _hidden(self, target: Path, kind: str) -> Path:
        """Return the place of a target's "new" or "old" version."""
        if target.parent not in self._folders:
            self._folders[target.parent] = new_hidden_folder(target.parent, target)
        (folder := self._folders[target.parent] / kind).mkdir(exist_ok=True)
        return folder / target.name

    @contextmanager
    def drafting(self, path: FilePath) -> Iterator[Path]:
        """Yield where to write the file that is meant for `path`."""
        if is_stream(path):
            with tempfile.TemporaryDirectory(prefix="spbss-") as folder:
                yield (draft := Path(folder) / f"draft-{Path(path).name}")  # NUL alone is no file
                with draft.open("rb") as source, open_stream(path) as out:
                    shutil.copyfileobj(source, out)
            return
        self.check(path)
        target = Path(path).resolve()
        try:
            # Its format is told by the suffix, which the target of a link may not share.
            yield (draft := self._hidden(target.with_name(Path(path).name), "new"))
            endings = (each.name.removeprefix(draft.name) for each in self._with_sidecars(draft))
            if Path(path).is_symlink():  # readers look for its sidecars beside the link
                self._drafts |= dict.fromkeys(self._with_sidecars(_beside(path))[1:])
            for ending in endings:
                made = draft.with_name(draft.name + ending)
                if kept := made.exists() or not ending:
                    with made.open("r+b") as file:
                        os.fsync(file.fileno())
                self._drafts[target.with_name(target.name + ending)] = made if kept else None
        except OSError as error:
            raise described(error, f"cannot write {path}") from error

    def write_bytes(self, path: FilePath, content: bytes) -> None:
        with self.drafting(path) as draft:
            draft.write_bytes(content)

    def remove(self, path: Path, is_stale: Callable[[], bool] = lambda: True) -> None:
        """Take away an earlier run's file, which this one has no successor for.

        Another run may finish meanwhile, so whether the file `is_stale` is asked only at the end.
        """
        if not self._is_input(path):
            self._stale[_beside(path)] = is_stale

    def _replace_all(self) -> None:
        for path, is_stale in self._stale.items():
            for each in self._with_sidecars(path) if is_stale() else ():
                self._drafts.setdefault(each, None)
        done: list[tuple[Path, Path | None]] = []  # each target, and where its old version is
        try:
            for target, draft in self._drafts.items():
                old = self._hidden(target, "old") if target.is_file() else None
                done.append((target, old))
                if old and draft:
                    take_over(draft, target)
                    # With a link, readers never find the file missing. Windows could not remove
                    # the link to a file that some program has opened meanwhile.
                    if sys.platform != "win32":
                        with suppress(OSError):
                            os.link(target, old)
                if old and not old.exists():
                    os.replace(target, old)
                if draft:
                    os.replace(draft, target)
        except BaseException as error:
            self._take_back(done)
            if isinstance(error, OSError):
                raise described(error, f"cannot replace {target}") from error
            raise

    def _take_back(self, done: list[tuple[Path, Path | None]]) -> None:
        """Restore the old files. If even that fails, their hidden folders are left in place."""
        folders, self._folders = self._folders, {}
        for target, old in reversed(done):
            if old is None:
                if target.is_file():
                    target.unlink()
            elif old.exists() and not (target.exists() and target.samefile(old)):
                os.replace(old, target)
        self._folders = folders

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                with ExitStack() as stack:
                    for folder in sorted(self._folders):
                        stack.enter_context(_locked(folder))
                    self._replace_all()
        finally:
            for folder in self._folders.values():
                shutil.rmtree(folder, ignore_errors=True)
