"""The model file is a NumPy .npz archive of plain arrays, with a JSON header.

Nothing in it is pickled, so loading a file runs no code. This module knows only the container;
`_result.storage` says which entries a fit has.
"""

import dataclasses
import io
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .atomic import FilePath, write_file

if TYPE_CHECKING:  # like json, it is imported on first use, to keep the package's import quick
    import zipfile

FORMAT = "spbss_ext"
VERSION = 6
# `save` does not compress. An entry that others compressed may grow to the greater of these.
MAX_INFLATED_BYTES = 2**26
MAX_INFLATION = 100

ModelFile = FilePath | IO[bytes]

_SPARSE_PARTS = ("data", "indices", "indptr")
_DAMAGE = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError),
    *(EOFError, OSError),
)


def _check_binary(file: IO[bytes], mode: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write" if "w" in mode else "read"):
        raise TypeError(
            f"path must be a file's name, or a file opened with mode {mode!r}, not {file!r}"
        )


def attributes(result: Any) -> dict[str, Any]:
    """Return the fields of a dataclass, with the defaults of those that an old pickle lacks."""
    return {each.name: getattr(result, each.name) for each in dataclasses.fields(result)}


class Writer:
    """The header and the arrays of a model file, collected before any of it is written."""

    def __init__(self) -> None:
        self.header: dict[str, Any] = {"format": FORMAT}
        self.arrays: dict[str, Any] = {}

    def put(self, key: str, array: ArrayLike) -> None:
        self.arrays[key] = np.asarray(array)

    def put_texts(self, key: str, texts: Sequence[str | None]) -> None:
        """Store texts end to end, since a NumPy string array pads each to the longest."""
        encoded = [b"" if t is None else t.encode(errors="surrogatepass") for t in texts]
        sizes = [-1 if t is None else len(e) for t, e in zip(texts, encoded, strict=True)]
        self.put(f"{key}_text", np.frombuffer(b"".join(encoded), np.uint8))
        self.put(f"{key}_sizes", np.array(sizes, np.int32))

    def put_sparse(self, key: str, matrix: Any) -> None:
        for part in _SPARSE_PARTS:
            self.put(f"{key}_{part}", getattr(matrix, part))

    def _write(self, file: IO[bytes]) -> None:
        import json

        np.savez(file, format_version=VERSION, header=json.dumps(self.header), **self.arrays)

    def save(self, path: ModelFile) -> None:
        if isinstance(path, str | os.PathLike):
            write_file(path, self._write)
            return
        _check_binary(path, "wb")
        self._write(whole := io.BytesIO())  # the file may be one that cannot seek
        path.write(whole.getbuffer())


class Reader:
    """An open model file. An entry is read only when it is asked for."""

    def __init__(self, archive: "zipfile.ZipFile") -> None:
        import json

        self._archive = archive
        self.version = int(self.get("format_version"))
        self.header: dict[str, Any] = {}
        if self.version <= VERSION:
            self.header = json.loads(str(self.get("header")))
            if self.header["format"] != FORMAT or self.version < 1:
                raise ValueError("another program wrote it")

    def __contains__(self, key: str) -> bool:
        return f"{key}.npy" in self._archive.namelist()

    def get(self, key: str) -> NDArray[Any]:
        """Return an array, unless its stated size shows that the file is damaged or hostile."""
        entry = self._archive.getinfo(f"{key}.npy")
        if entry.file_size > max(MAX_INFLATED_BYTES, MAX_INFLATION * entry.compress_size):
            raise ValueError(
                f"its entry {key} would grow to {entry.file_size:,} bytes, over the limit of "
                f"{MAX_INFLATION} times its compressed size"
            )
        npy = np.lib.format
        with self._archive.open(entry) as file:
            first_layout = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if first_layout else npy.read_array_header_2_0
            shape, _, dtype = read_header(file)
            if math.prod(shape) * dtype.itemsize > entry.file_size:
                raise ValueError(f"its entry {key} is shorter than its shape {shape}")
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    def get_sparse(self, key: str, shape: tuple[int, int] | None = None) -> Any:
        """Return compressed rows. Without a `shape`, the matrix is square."""
        from scipy.sparse import csr_array

        parts = tuple(self.get(f"{key}_{part}") for part in _SPARSE_PARTS)
        matrix = csr_array(parts, shape=shape or (len(parts[2]) - 1,) * 2)
        matrix.check_format()
        return matrix

    def get_texts(self, key: str) -> list[str | None]:
        raw = self.get(f"{key}_text").tobytes()
        sizes = self.get(f"{key}_sizes").tolist()
        ends = itertools.accumulate(max(size, 0) for size in sizes)
        return [
            None if size < 0 else raw[end - size : end].decode(errors="surrogatepass")
            for size, end in zip(sizes, ends, strict=True)
        ]


@contextmanager
def reading(path: ModelFile) -> Iterator[Reader]:
    """Open a model file. Whatever goes wrong while it is unpacked is reported as damage."""
    import zipfile
    import zlib

    given = None
    if not isinstance(path, str | bytes | os.PathLike):
        _check_binary(path, "rb")
        given, path = io.BytesIO(path.read()), str(getattr(path, "name", "the open file"))
    with given or open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            with zipfile.ZipFile(file) as archive:
                reader = Reader(archive)
                if reader.version <= VERSION:
                    yield reader
                    return
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not a spbss_ext model file, or is damaged or truncated ({error})"
            ) from error
    raise ValueError(
        f"{path} has format version {reader.version}, newer than the {VERSION} that this release "
        "reads; upgrade spbss-ext"
    )
