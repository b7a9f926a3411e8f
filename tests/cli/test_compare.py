import os
import subprocess
import sys

import pytest

import jaxquant as jq
from jaxquant._cli.runtime import private_cache


def jaxquant(*arguments, cwd):
    command = [sys.executable, "-c", "from jaxquant._cli import main; main()", *arguments]
    env = os.environ | {"XDG_CACHE_HOME": str(cwd)}
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)


@pytest.mark.slow
def test_compare_runs_on_a_file(tmp_path):
    quotes = jq.datasets.eurostoxx50()
    rows = zip(*(x.tolist() for x in (quotes.maturity, quotes.strike, quotes.price)), strict=True)
    text = "maturity,strike,price\n" + "".join(f"{t},{k},{p}\n" for t, k, p in rows)
    (tmp_path / "q.csv").write_text(text)
    result = jaxquant("compare", "q.csv", "--spot=2461.44", "--rate=0.03", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert all(rmse in result.stdout for rmse in ("1.9202", "2.7263", "2.3102", "3.3420"))
    assert (tmp_path / "compare.png").stat().st_size > 10_000


def test_text_from_a_bad_file_reaches_the_terminal_as_text(tmp_path):
    (tmp_path / "q.csv").write_text("maturity,[red]str\x1b[2Jike,implied_vol\n1,100,0.2\n")
    result = jaxquant("compare", "q.csv", "--spot=100", cwd=tmp_path)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "strike" in result.stderr and "\x1b" not in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="The folder is set through XDG_CACHE_HOME")
def test_the_cache_is_private_or_unused(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert private_cache() == tmp_path / "jaxquant"
    assert (tmp_path / "jaxquant").stat().st_mode & 0o777 == 0o700
    (tmp_path / "jaxquant").chmod(0o770)
    assert private_cache() is None
    monkeypatch.setenv("XDG_CACHE_HOME", __file__)
    assert private_cache() is None
