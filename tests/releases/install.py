"""Installing an earlier release from the repository's own history, without a network."""

import shutil
import subprocess
import sys
import tempfile

import pytest
from filelock import FileLock

from tests.data import PROJECT

COMMITS = {1: "02723fb94c760fbc5ece390530e32cd80d4ac4fc"}


def install(release, folder):
    """The folder to import `release` from. Processes that share `folder` install it once."""
    commit, site = COMMITS[release], folder / f"release{release}"
    if not shutil.which("git"):
        pytest.skip(f"release {release} comes from the history, and git is not installed")
    git = ["git", "-C", PROJECT]
    if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        pytest.skip(f"release {release} is absent: this is a shallow clone, or has no history")
    with FileLock(f"{site}.lock"):
        if not site.exists():
            with tempfile.TemporaryDirectory(dir=folder) as source:
                _run(source, *git, "archive", f"--output={source}/source.zip", commit)
                shutil.unpack_archive(f"{source}/source.zip", source)
                # The steps that fill a wheel, by the release's own pyproject.toml.
                steps = ["install_lib", "-d", "site", "--compile", "install_egg_info", "-d", "site"]
                _run(source, sys.executable, "-c", "import setuptools; setuptools.setup()", *steps)
                shutil.move(f"{source}/site", site)
    return site


def _run(folder, *command):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
