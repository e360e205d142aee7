"""The shape of the source: who may import whom, and what `import anabranch` costs."""

import ast
import subprocess
import sys

import pytest

from tests.data import PROJECT

LAYERS = ["proto", "lineage", "backends", "node", "sim", "cli", "api"]
WITHOUT_IO = ["proto", "lineage", "backends"]
IO_MODULES = {"socket", "ssl", "trio", "asyncio", "websockets", "apsw", "psycopg", "subprocess"}


def imports(layer):
    """Each import in a layer, as the file and the absolute module."""
    for path in sorted((PROJECT / layer).rglob("*.py")):
        package = ["anabranch", *path.relative_to(PROJECT).parts[:-1]]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else []
                module = base + (node.module.split(".") if node.module else [])
                yield from ((path, [*module, alias.name]) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_above_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    ours = [(path, module) for path, module in imports(layer) if module[0] == "anabranch"]
    assert ours
    assert [(path, m) for path, m in ours if len(m) < 2 or m[1] not in allowed] == []


def test_only_the_write_loop_writes_entities_to_storage():
    """The conformance kit is left out, since writing to a storage is what it tests."""

    def writes(path):
        calls = (n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.Call))
        return any(ast.unparse(call.func).lower().endswith("storage.write") for call in calls)

    files = (path for layer in LAYERS for path in (PROJECT / layer).rglob("*.py"))
    found = {path.relative_to(PROJECT).as_posix() for path in files if writes(path)}
    assert {name for name in found if "sim/testing" not in name} == {"node/engine/replica.py"}


@pytest.mark.parametrize("layer", WITHOUT_IO)
def test_the_lower_packages_do_no_io(layer):
    assert [(path, module) for path, module in imports(layer) if module[0] in IO_MODULES] == []


def test_heavy_dependencies_are_not_imported_until_they_are_used():
    script = (
        "import sys, anabranch\n"
        "with anabranch.Node() as node:\n"
        "    with node.begin() as tx: tx.create('a', {'n': anabranch.Counter(1)}, id='x')\n"
        "    assert node.get('a', 'x') == {'n': 1} and node.fetch('a')\n"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    heavy = {"trio", "asyncio", "pycrdt", "networkx", "hypothesis", "websockets", "rich", "lark"}
    assert loaded & (heavy | {"click", "psycopg", "cryptography", "filelock", "regex"}) == set()
