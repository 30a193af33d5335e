"""The Python examples of the README and the manual run, page by page and in order."""

import re
from pathlib import Path

import pytest
from marks import IN_CI

ROOT = Path(__file__).parents[1]
EVERY = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [path for path in EVERY if "```python" in path.read_text(encoding="utf-8")]


@pytest.mark.filterwarnings("error::smss_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=IN_CI if p.parent == ROOT else pytest.mark.slow) for p in PAGES],
    ids=lambda path: path.name,
)
def test_examples_run(page, capsys):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert capsys.readouterr().out


def test_the_tests_that_the_papers_page_cites_exist():
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    rows = [row.split("|") for row in (ROOT / "docs/papers.md").read_text("utf-8").splitlines()]
    cited = [name for row in rows if len(row) == 6 for name in re.findall(r"`(\w+)`", row[4])]
    assert cited
    assert [name for name in cited if f"def test_{name}(" not in code] == []


@pytest.mark.parametrize("page", EVERY, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
