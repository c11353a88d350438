"""The manual is complete, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import pyfracvar as fv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    return {page.parent / target for target in re.findall(r"\]\((?!http)([^)#]+)", prose)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    assert [target for target in links(page) if not target.exists()] == []


def test_the_readme_lists_every_page():
    assert set(PAGES[1:]) <= links(PAGES[0])


def test_the_api_page_has_every_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in fv.__all__ if not re.search(rf"`{name}\b", text)] == []
