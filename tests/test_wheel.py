"""What gets installed is whole, and works away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

from tests.data import PROJECT
from tests.test_layers import LAYERS


def test_the_wheel_holds_every_source_file_and_runs_the_demo(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for layer in LAYERS:
        shutil.copytree(
            PROJECT / layer, source / layer, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(PROJECT / name, source)
    expected = {
        "anabranch/" + path.relative_to(source).as_posix().removeprefix("api/")
        for layer in LAYERS
        for path in (source / layer).rglob("*")
        if path.is_file()
    }
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True, cwd=tmp_path)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
        archive.extractall(site)

    # -S leaves out the .pth file through which the checkout is installed.
    path = os.pathsep.join(
        [str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    )
    demo = [sys.executable, "-S", "-m", "anabranch", "demo"]
    environment = {**os.environ, "PYTHONPATH": path}
    result = subprocess.run(demo, cwd=site, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
