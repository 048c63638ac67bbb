"""Evaluate the settings of every wheel with cibuildwheel's own code, as its jobs will.

Its shell is a small one of its own, so a setting that a linter passes may still stop a job.
"""

import os
import shlex
from dataclasses import replace
from pathlib import Path

from cibuildwheel.options import CommandLineArguments, Options
from cibuildwheel.platforms import ALL_PLATFORM_MODULES, get_build_identifiers
from cibuildwheel.util.helpers import prepare_command

ROOT = Path(__file__).parent.parent
JOBS = {"linux": "x86_64 aarch64", "macos": "x86_64 arm64", "windows": "AMD64"}
PYTHONS = 6
OLDEST_MACOS = (10, 13)


def check(platform: str, architectures: str) -> None:
    arguments = replace(CommandLineArguments.defaults(), package_dir=ROOT, archs=architectures)
    options = Options(platform, arguments, env={})
    selected = options.globals.build_selector, options.globals.architectures
    identifiers = get_build_identifiers(ALL_PLATFORM_MODULES[platform], *selected)
    assert len(identifiers) == PYTHONS * len(architectures.split()), identifiers
    for identifier in identifiers:
        settings = options.build_options(identifier)
        environment = settings.environment.as_dictionary({"PATH": os.environ["PATH"]})
        if platform == "macos":
            target = tuple(map(int, environment["MACOSX_DEPLOYMENT_TARGET"].split(".")))
            assert target >= OLDEST_MACOS, (identifier, target)
        words = shlex.split(prepare_command(settings.test_command, project=ROOT, package=ROOT))
        missing = [word for word in words if word.endswith(".py") and not Path(word).exists()]
        assert not missing, (identifier, missing)


if __name__ == "__main__":
    for job in JOBS.items():
        check(*job)
