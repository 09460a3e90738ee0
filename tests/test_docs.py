"""The Python examples of the README and the manual, each page from top to bottom."""

import re
from pathlib import Path

import pytest

import jaxprice as jp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_and_give_the_figures_beside_them(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for code in examples(page):
        exec(code, names)
        for expression, figure in re.findall(r"^(\S[^#\n]*?) +# (-?\d+\.\d+)$", code, re.MULTILINE):
            assert f"{float(eval(expression, names)):.{len(figure.partition('.')[2])}f}" == figure, expression


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jp.__all__ if not re.search(rf"`{name}\b", reference)] == []
