"""From the bytes of a text file, perhaps compressed, to UTF-8."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from .request import inflation_limit, too_inflated

COMPRESSED: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_CHUNK = 2**24


def _decompress(path: Path) -> bytes:
    parts: list[bytes] = []
    try:
        with path.open("rb") as packed, COMPRESSED[path.suffix.lower()].open(packed) as file:
            while part := file.read(_CHUNK):
                if len(parts) * _CHUNK > inflation_limit(packed.tell()):
                    raise too_inflated()
                parts.append(part)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"it cannot be decompressed ({error})") from error
    return b"".join(parts)


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a text file as UTF-8 with plain line ends."""
    raw = _decompress(path) if path.suffix.lower() in COMPRESSED else path.read_bytes()
    if encoding or not raw.isascii() or b"\0" in raw[:1000]:
        try:
            raw = _decode(raw, encoding).lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            if not encoding and re.search(rb"[\0-\x08]", raw[:4096]):
                raise _not_text() from error
            raise ValueError(f"its text cannot be decoded ({error}); give encoding=") from error
    raw = raw.rstrip(b"\0\x1a")
    if b"\0" in raw:
        raise _not_text()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _not_text() -> ValueError:
    return ValueError("it is not a text table; the formats are told by the file's suffix")


def _decode(raw: bytes, encoding: str | None) -> str:
    if encoding:
        return raw.decode(encoding)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if max(even, odd) > len(raw[:1000]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252")
