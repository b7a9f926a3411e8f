import contextlib
import gc

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxquant._cli.runtime import compile_quickly
from jaxquant._core.compiling import standard_promotion

compile_quickly()
gc.set_threshold(100_000, 50, 100)
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    # Nearly all of the suite's time is compilation, which a second run need not repeat.
    if hasattr(config, "cache") and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled code run in one worker: by model if they have one, else by file."""
    for item in items:
        if jax.config.jax_check_tracer_leaks and "compile" in item.name:
            item.add_marker(pytest.mark.skip(reason="The check for leaks turns JAX's caches off"))
        name = getattr(item, "callspec", None) and item.callspec.params.get("name")
        item.add_marker(pytest.mark.xdist_group(name if isinstance(name, str) else item.path.stem))


@pytest.fixture(autouse=True)
def _promotion_for_formulas(request):
    """These tests call formulas directly, which mix real with complex even under `make test-strict`."""
    direct = (
        request.path.parent.name in ("models", "numerics")
        and "every_model" not in request.path.name
    )
    with standard_promotion() if direct else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled kernel is a memory map, and Linux allows a process about 65,000."""
    yield
    try:
        with open("/proc/self/maps") as maps:
            crowded = sum(1 for _ in maps) > 30_000
    except OSError:
        return
    if crowded:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _only_new_objects_are_searched_for_leaks():
    """After each trace, that check walks every object that is not frozen."""
    if jax.config.jax_check_tracer_leaks:
        gc.collect()
        gc.freeze()


@pytest.fixture(autouse=True)
def _diffrax_is_excused_from_the_check_for_leaks(monkeypatch):
    """It fails that check on any equation, and JAX then searches for the cause almost without end."""
    if not jax.config.jax_check_tracer_leaks:
        yield
        return
    import diffrax

    def unchecked(*args, solve=diffrax.diffeqsolve, **options):
        jax.config.update("jax_check_tracer_leaks", False)
        return solve(*args, **options)

    monkeypatch.setattr(diffrax, "diffeqsolve", unchecked)
    yield
    jax.config.update("jax_check_tracer_leaks", True)


@pytest.fixture
def tracers_are_held():
    """For a test in which a static argument closes over a tracer, or a rule raises while tracing.

    JAX's cache or the exception then holds the tracer, which the check for leaks reports.
    """
    with jax.check_tracer_leaks(False):
        yield
