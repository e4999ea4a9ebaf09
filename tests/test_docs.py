"""The code in the manual runs, and its links lead somewhere."""

import ast
import re
import shlex
from pathlib import Path

import pytest

from chebeq._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


@PAGES
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for language, code in re.findall(
        r"^```(python|console)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line)
            assert program == "chebeq"
            assert main([str(ROOT / word) if word.startswith("examples/") else word for word in words]) == 0


@PAGES
def test_the_links_resolve(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_tutorial_shows_the_example():
    example = (ROOT / "examples" / "dividend.py").read_text("utf-8")
    assert example[example.index("from dataclasses") : example.index("\n\nif __name__")] in (
        ROOT / "docs" / "tutorial.md"
    ).read_text("utf-8")


def test_troubleshooting_quotes_real_messages():
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "chebeq").rglob("*.py"))
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quotes = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs" / "troubleshooting.md").read_text("utf-8"), re.MULTILINE)
    assert quotes
    assert [quote for quote in quotes if quote not in texts] == []
