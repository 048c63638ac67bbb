"""Random tables, written as people and programs write them."""

import csv
import io
from dataclasses import dataclass

import numpy as np

NAMES = ["Cu", "Pb ppm", "Zn (mg/kg)", "Au_µg", "SiO2 %", "Y", "pH", "Fe2O3", "As"]
IDENTIFIERS = [
    lambda i: f"S-{i}",
    lambda i: f"{i:04d}",
    lambda i: f"{i // 10}.{i % 10}0",
    lambda i: f"{i}E{i % 300}",
    lambda i: f"{i + 1000}" if i != 220 else "0049",
    lambda i: f'pit "{i}", north; {i}',
]


@dataclass
class Written:
    """This is a file's bytes, with the headings, identifiers and values that it should read as."""

    content: bytes
    names: list[str]
    ids: list[str]
    values: np.ndarray


def random_table(rng):
    """Return a random table with a random separator, number format, encoding and header."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, p = pick(4, 30, 260), pick(2, 3, 6)
    names = ["x", "y", *rng.permutation(NAMES)[:p]]
    decimal, sep = pick(".", ","), pick(",", ";", "\t", "|")
    grouping = pick("", "", " ", "'", ",."[decimal == ","])
    gap = pick("", "NA", "n/a", "-")
    ids = list(map(pick(*IDENTIFIERS), range(n)))
    columns, values = [ids], []
    for j in range(len(names)):
        digits, scale = pick(0, 1, 2, 3, 5), pick(1, 100, 5000, 1e6)
        numbers = np.round(rng.lognormal(0, 1, n) * scale * pick(1, 1, -1), digits)
        numbers[rng.random(n) < (j > 1) * pick(0, 0.1)] = np.nan
        style = pick(f"_.{digits}f", f"_.{digits}f", ".16e")
        texts = (format(v, style).replace(".", decimal).replace("_", grouping) for v in numbers)
        columns.append([gap if text == "nan" else text for text in texts])
        values.append(numbers)

    stream = io.StringIO()
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(stream, delimiter=sep, quoting=quoting, lineterminator=pick("\n", "\r\n"))
    writer.writerows(pick([], [], [["Soil survey, 2021"], []], [["Batch", "17"]]))
    writer.writerow(pick(str, " {} ".format)(name) for name in [pick("ID", "Sample No"), *names])
    writer.writerows(pick([], [["", "m", "m", *["ppm"] * p]]))
    writer.writerows(zip(*columns, strict=True))
    writer.writerows(pick([], [[], [""] * len(columns)]))
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "cp1252")
    return Written(stream.getvalue().encode(encoding), names, ids, np.column_stack(values))
