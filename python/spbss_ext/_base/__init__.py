"""What every part of the package uses: checks, warnings, threads, the archive and the core."""

__version__ = "0.5.0"
