"""This module holds what all readers of tables share: their input, output and guards."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from . import cells as cells

if TYPE_CHECKING:
    from pandas import DataFrame

# Compressed data may grow to the greater of these. Tables of numbers grow about tenfold.
MAX_INFLATED_BYTES = 2**26
MAX_INFLATION = 200


@dataclass(frozen=True)
class ReadOptions:
    """These are the options of `read_table` that the reader of a format needs."""

    numbers: Sequence[str] = ()  # columns that must be numbers
    all_numbers: bool = True  # whether any other column of numbers is a variable too
    text: Sequence[str] = ()  # columns that must stay as written
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    grid_shape: Sequence[int] | None = None

    def keeps_text(self, heading: str) -> bool:
        """Say whether a reader must hand a column over as it was written."""
        if any(cells.matches(heading, name) for name in self.text):
            return True
        is_number = any(cells.same_heading(heading, name) for name in self.numbers)
        return not is_number and cells.names_identifier(heading)


@dataclass
class RawTable:
    """This is a table as a reader returns it, before its text is converted to numbers."""

    frame: "DataFrame"
    decimal: str | None = None  # the mark that the file's text uses, if that is evident
    ambiguous_points: bool = False  # whether 1.234 may be a thousand, though nothing says so
    typed: bool = False  # whether the format tells text from numbers
    sheet: str | None = None
    coords: list[str] | None = None  # columns that the reader made
    skipped: list[str] = field(default_factory=list)
    assumed_encoding: str | None = None  # if nothing showed the file's own


def inflation_limit(compressed_size: int) -> int:
    """Return how many bytes compressed data may grow to, as a guard against decompression bombs."""
    return max(MAX_INFLATED_BYTES, MAX_INFLATION * compressed_size)


def too_inflated() -> ValueError:
    return ValueError(
        f"it grows to over {MAX_INFLATION} times its size when decompressed, which is the limit; "
        "if it is a table, decompress it or save it as CSV"
    )


@contextmanager
def library_errors(path: Path) -> Iterator[None]:
    """Report another library's failure, each of which has its own kinds, as a ValueError."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"it cannot be read as {path.suffix} ({error})") from error
