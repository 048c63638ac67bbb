"""``python -m spbss_ext`` is the ``spbss`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
