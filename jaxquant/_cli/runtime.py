"""Settings of the whole process, which a command may choose and a library may not."""

import os

import jax


def compile_quickly() -> None:
    """Call this before the first array is made."""
    # In JAX 0.10 the older code generator compiles a third faster. Later versions have dropped it.
    if jax.__version_info__[:2] == (0, 10):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}".strip()
