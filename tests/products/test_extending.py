"""The examples of docs/extending.md, run as they are printed."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxquant as jq

from ..helpers import assert_within_errors

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"


@pytest.fixture(scope="module")
def page():
    names = {"__name__": __name__}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), names)
    return SimpleNamespace(**names)


def autocallable(paths):
    hit = paths >= 105
    count, final = hit.argmax(1) + 1, paths[:, -1]
    called = (1 + 0.04 * count) * np.exp(-0.03 * count / 2)
    return np.where(hit.any(1), called, np.where(final >= 70, 1, final / 100) * np.exp(-0.06))


def test_the_models_step_matches_its_transform(page):
    assert_within_errors(*page.by_simulation, page.by_transform)


def test_the_autocallable_matches_numpy_on_whole_paths(page):
    paths = jq.simulate(page.model, [0.5, 1, 1.5, 2], page.market, page.method).spot
    np.testing.assert_allclose(page.value.value, autocallable(np.asarray(paths)).mean(), rtol=1e-11)


def test_the_autocallables_delta_matches_wide_bumps(page):
    rng, shape = np.random.default_rng(0), (2_000_000, 4)
    steps = rng.normal(0.055 / 2, 0.2 * 0.5**0.5, shape) + np.log(0.85) * rng.poisson(0.15, shape)
    growth = np.exp(steps.cumsum(1))
    slopes = (autocallable(101 * growth) - autocallable(99 * growth)) / 2
    # The kernel is no noisier than this bump, so the bump's error at equal paths bounds its own.
    error, bump_error = slopes.std() / np.sqrt([page.method.paths, shape[0]])
    assert_within_errors(page.delta, error, slopes.mean(), bump_error)
    assert error < slopes.mean() / 20
