"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys

import pytest

from tests.data import PROJECT
from tests.helpers import DEADLINE

PAGES = [
    PROJECT / "README.md",
    *sorted(PROJECT.glob("docs/*.md")),
    *sorted(PROJECT.glob("specs/*.md")),
]


def code_of(page):
    """The page's Python blocks as one script, each line where it is on the page."""
    lines, inside = [], False
    for line in page.read_text(encoding="utf-8").splitlines():
        is_fence = line.startswith("```")
        lines.append(line if inside and not is_fence else "")
        if is_fence:
            inside = line == "```python"
    return "\n".join(lines)


def name(path):
    return str(path.relative_to(PROJECT))


def run(script, folder):
    command = [sys.executable, str(script)]
    result = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=3 * DEADLINE
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page).strip()], ids=name)
def test_the_examples_of_a_page_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page), encoding="utf-8")
    (tmp_path / "work").mkdir()
    run(script, tmp_path / "work")


@pytest.mark.parametrize("script", sorted(PROJECT.glob("examples/*.py")), ids=name)
def test_an_example_program_runs(script, tmp_path):
    run(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_lead_to_files(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
