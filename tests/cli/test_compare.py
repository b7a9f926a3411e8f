import os
import subprocess
import sys

import pytest

import jaxquant as jq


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
