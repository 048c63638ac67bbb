"""How far each component can be trusted, judged by refitting spatial halves of the data.

`halves` fits them, `agreement` compares them, and `assessment` is the entry point.
"""

from .assessment import Stability, stability

__all__ = ["Stability", "stability"]
