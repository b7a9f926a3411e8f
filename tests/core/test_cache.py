import os
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxquant as jq

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME sets the folder")
SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = {name: jax.config.values[name] for name in SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "jaxquant"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def build(factor):
    """Compile a new function, and say whether its code was read from the disk."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    events = []
    jax.monitoring.register_event_listener(listen := lambda event, **_: events.append(event))
    assert jax.jit(lambda x: factor * x)(np.float64(2)) == 2 * factor
    jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


def size(folder):
    return sum(entry.stat().st_size for entry in folder.glob("*-cache"))


def test_code_is_read_back_though_the_cache_is_turned_on_late(folder):
    build(2.0)
    assert jq.enable_cache() == folder and folder.stat().st_mode & 0o777 == 0o700
    assert [build(3.0), build(3.0), build(4.0)] == [False, True, False]


def test_the_code_unused_longest_makes_room(folder):
    jq.enable_cache()
    build(2.0)
    limit = 2.5 * size(folder)
    jq.enable_cache(max_gb=limit / 1e9)
    assert [build(x) for x in (3.0, 2.0, 4.0, 2.0, 3.0)] == [False, True, False, True, False]
    assert size(folder) <= limit


@pytest.mark.filterwarnings("error")
def test_a_cache_written_without_a_limit_is_kept_and_added_to(folder):
    folder.mkdir(0o700)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    build(2.0)
    jq.enable_cache()
    assert [build(3.0), build(3.0), build(2.0)] == [False, True, True]


@pytest.mark.parametrize("flaw", ["shared", "link", "file"])
def test_a_folder_that_is_not_private_is_not_used(folder, flaw):
    if flaw == "shared":
        folder.mkdir()
        folder.chmod(0o770)
    elif flaw == "link":
        folder.symlink_to(folder.parent)
    else:
        folder.write_text("")
    with pytest.warns(UserWarning, match="will not be kept.*jaxquant"):
        assert jq.enable_cache() is None
    assert [build(2.0), build(2.0)] == [False, False]


def test_a_folder_already_given_to_jax_keeps_its_settings(folder):
    jax.config.update("jax_compilation_cache_dir", str(own := folder.parent / "own"))
    limit = jax.config.values["jax_compilation_cache_max_size"]
    assert jq.enable_cache() == own and os.listdir(folder.parent) == []
    assert jax.config.values["jax_compilation_cache_max_size"] == limit


@pytest.mark.parametrize("max_gb", [0, -1, float("nan"), float("inf"), "1", None])
def test_a_bad_limit_is_refused(folder, max_gb):
    with pytest.raises(ValueError, match="max_gb must be a positive number"):
        jq.enable_cache(max_gb)
    assert not folder.exists()
