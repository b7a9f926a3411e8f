"""The examples in the README and the manual run, and the manual leaves nothing out."""

import inspect
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxquant as jq

matplotlib.use("agg")
ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
QUICK = {"products.md"}


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


def numbers(text):
    """Those with decimals. Rounding can change a count, such as that of a fit's steps."""
    return [float(x) for x in re.findall(r"-?\d+\.\d+", text)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run_and_give_numbers(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}  # A class takes its module's name from here.
    for example in examples(page):
        exec(example, names)
        printed = capsys.readouterr().out
        after = read(page).partition(example)[2]
        if shown := re.match(r"```\n\n```text\n(.*?)^```", after, re.DOTALL | re.MULTILINE):
            assert numbers(printed) == pytest.approx(numbers(shown[1]), rel=1e-3)
    for name, value in names.items():
        if isinstance(value, jax.Array) and value.dtype == float:
            assert not jax.numpy.isnan(value).any(), name


def test_each_page_has_its_imports_in_its_first_example():
    for page in PAGES:
        for i, example in enumerate(examples(page)):
            assert bool(re.search(r"^(import|from) ", example, re.MULTILINE)) == (i == 0), page.name


def test_the_reference_lists_each_public_name_once():
    public = [x for x in dir(jq) if x[0] != "_" and not inspect.ismodule(getattr(jq, x))]
    public += [f"{x}.{name}" for x in ("plot", "datasets") for name in getattr(jq, x).__all__]
    subjects = read(DOCS / "reference.md").partition("\n## ")[2]
    assert sorted(re.findall(r"`([\w.]+)`", subjects)) == sorted(public)


def test_the_readme_links_to_each_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", read(ROOT / "README.md")))
    assert linked == {page.name for page in DOCS.glob("*.md")}


def test_the_manual_links_to_each_notebook():
    linked = set(re.findall(r"\]\(\.\./notebooks/(.+?)\)", read(DOCS / "notebooks.md")))
    assert linked == {path.name for path in (ROOT / "notebooks").glob("*.ipynb")}
