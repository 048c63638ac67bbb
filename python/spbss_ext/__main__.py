"""``python -m spbss_ext`` is the ``spbss`` command."""

from spbss_toolkit.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
