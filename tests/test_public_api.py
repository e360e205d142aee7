"""The public API is a promise. `public_api.txt` lists it, and may only ever gain lines.

After a deliberate addition, run this file as a script to rewrite the list.
"""

import importlib
import inspect
from pathlib import Path

import click

from anabranch import AnabranchError
from anabranch.cli import main

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = [
    "anabranch",
    *[f"anabranch.{name}" for name in ("backends", "lineage", "sim", "sim.testing")],
]
PROTOCOLS = {
    "__aenter__",
    "__aiter__",
    "__bytes__",
    "__call__",
    "__enter__",
    "__getitem__",
    "__setitem__",
}
# Only the library makes these, so their constructors are not part of the promise.
MADE_BY_US = {
    *("Applied", "ChangeStream", "Changes", "CheckReport", "Conflict", "Draft", "Edit", "Entity"),
    *("Event", "Imported", "Link", "LinkStatus", "Live", "Mirror", "MirrorProblem", "Page"),
    *("Refusal", "Server", "Snapshot", "TextEdit", "Transaction", "Tree", "View"),
    *("Backup", "ComparisonResult", "Dag", "ForwardView", "Run"),
}


def parameters(function):
    """Names, kinds and which have defaults: what a caller depends on."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in signature.parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")


def describe_class(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("anabranch")]
    if issubclass(kind, BaseException):
        yield f"{name} < {', '.join(base.__name__ for base in kind.__bases__)}"
    elif kind.__name__ in MADE_BY_US or not any("__init__" in vars(base) for base in ours):
        yield name
    else:
        yield name + parameters(kind.__init__)
    for member in sorted({member for base in ours for member in vars(base)}):
        if not member.startswith("_") or member in PROTOCOLS:
            value = getattr(kind, member, None)
            yield f"{name}.{member}" + (parameters(value) if inspect.isfunction(value) else "")


def describe():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from describe_class(name, value)
            else:
                yield name + (parameters(value) if inspect.isfunction(value) else "")
    context = click.Context(main)
    for name in main.list_commands(context):
        options = [
            option for each in main.get_command(context, name).params for option in each.opts
        ]
        yield " ".join(["$ anabranch", name, *options])


def test_the_public_api_is_the_pinned_one():
    assert list(describe()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_exported_error_derives_from_the_one_base():
    root = importlib.import_module("anabranch")
    errors = [getattr(root, name) for name in root.__all__ if name.endswith("Error")]
    assert len(errors) > 10
    assert all(issubclass(error, AnabranchError) for error in errors)


def test_the_reference_names_everything_at_the_root():
    manual = (PINNED.parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    root = importlib.import_module("anabranch")
    names = [*root.__all__, *[name for name in dir(root.Node) if not name.startswith("_")]]
    assert [name for name in names if f"`{name}" not in manual] == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in describe()), encoding="utf-8")
