"""Real inputs, which live outside the repository."""

import gzip
import json
import os
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parent.parent
FOLDER = Path(os.environ.get("ANABRANCH_DATA", PROJECT.parent / "shared" / "data"))


def data_path(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set ANABRANCH_DATA to the folder that holds it")
    return path


def load_data(name):
    raw = data_path(name).read_bytes()
    return json.loads(gzip.decompress(raw) if name.endswith(".gz") else raw)
