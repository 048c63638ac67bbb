"""Feed the text reader and the kernel parser damaged input. Only ValueError or TypeError may come.

Usage: python bench/fuzz.py (text | kernels) [SECONDS] [SEED]
"""

import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spbss_ext._kernels import parse_kernels
from spbss_ext.io import read_table

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from dialects import random_table

GRID = b"title\n2 3 2 1 0.5 0.5 0 1 1 1\nA\nB\n" + b"1 2.5\n" * 6
TEXT_PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|.\"'<>-#eED0\0\x1a\xff\xb5"),
    *(
        word.encode()
        for word in ["sep=", "1e999", "n.d.", "NSS", "inf", "True", "٣", "²", "\ufeff"]
    ),
    *(b"9" * 400, b"Total", b"-9999", b"1,234.5", b"LOD", b"\n\n", b"ID"),
]
KERNELS = ["ball:50", "ring:1:2:closed", "rings:0,1,2:lag=7d", "gauss:1:azimuth=30:tolerance=5"]
KERNEL_PIECES = [
    word.encode()
    for word in [*":,=.-eMYD0 ٣", "nan", "inf", "1e999", "9" * 30, "lag=", "ns", "closed", "rings"]
]


def damage(content: bytes, pieces: list[bytes], rng: np.random.Generator) -> bytes:
    for _ in range(rng.integers(1, 6)):
        at = rng.integers(min(len(content), rng.choice([40, 200, 2000])) + 1)
        gone = rng.choice([0, 0, 1, 5, 60, len(content)], p=[0.3, 0.3, 0.2, 0.1, 0.07, 0.03])
        content = content[:at] + pieces[rng.integers(len(pieces))] + content[at + gone :]
    return content


def try_text(rng: np.random.Generator, folder: Path) -> None:
    content = GRID if rng.random() < 0.2 else random_table(rng).content[:1500]
    (folder / "input").write_bytes(damage(content, TEXT_PIECES, rng))
    options = {
        "censored": "half",
        "negative_limits": True,
        "decimal": ",",
        "sep": " ",
        "columns": ["x"],
        "text": ["y"],
        "na_values": [-9999, "NSS"],
        "grid_shape": (2, 3),
    }
    read_table(folder / "input", **{k: v for k, v in options.items() if rng.random() < 0.12})


def try_kernels(rng: np.random.Generator, folder: Path) -> None:
    text = damage(KERNELS[rng.integers(len(KERNELS))].encode(), KERNEL_PIECES, rng)
    for kernel in parse_kernels(text.decode(errors="replace")):
        assert parse_kernels(kernel._spec) == (kernel,), text


def fuzz(attempt: Callable[[np.random.Generator, Path], None], seconds: float, seed: int) -> int:
    warnings.simplefilter("ignore")
    outcomes: Counter[str] = Counter()
    end = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            case = [seed, outcomes.total()]
            try:
                attempt(np.random.default_rng(case), Path(folder))
                outcomes["read"] += 1
            except (ValueError, TypeError):
                outcomes["refused"] += 1
            except Exception:
                print(f"seed {case}:", traceback.format_exc(-2), file=sys.stderr)
                outcomes["failed"] += 1
    print(dict(outcomes))
    return int(outcomes["failed"] > 0)


if __name__ == "__main__":
    target, duration, first_seed = [*sys.argv[1:], *["text", "180", "0"][len(sys.argv) - 1 :]]
    attempts = {"text": try_text, "kernels": try_kernels}
    sys.exit(fuzz(attempts[target], float(duration), int(first_seed)))
