"""The examples in the README and the manual run."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxquant as jq

matplotlib.use("agg")
ROOT = Path(__file__).parent.parent
QUICK = {"products.md", "dates.md"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else pytest.mark.slow)
        for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
        if examples(page)
    ],
)
def test_examples_run_and_give_numbers(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jq": jq, "__name__": __name__}
    for example in examples(page):
        exec(example, names)
    for name, value in names.items():
        if isinstance(value, jax.Array) and value.dtype == float:
            assert not jax.numpy.isnan(value).any(), name
