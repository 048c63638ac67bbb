"""Messages go to standard error, one line each."""

import re
import sys


def say(text: str) -> None:
    # The library names its keywords, as in nan_policy='omit'; here they are flags.
    text = re.sub(
        r"\b(nan_policy|metric|scatter|kernels)='(\w+)'",
        lambda found: f"--{found[1].replace('_', '-')} {found[2]}",
        text,
    )
    print(" ".join(text.split()), file=sys.stderr)
