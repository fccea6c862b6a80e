"""Ways to observe JAX from a test."""

import contextlib
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np

from tests import nan_guard

DATA = Path(__file__).parent / "data"
CASES = DATA.parent / "validation"
KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)


def run_python(code, *arguments, **environment):
    """Standard output of a fresh interpreter, for settings that are fixed once JAX starts."""
    code = textwrap.dedent(code)
    # Only where it is needed, since the guard imports JAX and pandas, which other code watches for.
    if "testing" in code or re.search(r"assert .*\.(max|min)\(", code):
        code = f"import runpy; runpy.run_path({nan_guard.__file__!r})['install']()\n{code}"
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each XLA compilation inside the block."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_gradient(function, point, step=1e-5, rtol=1e-4):
    """Along one random direction for each array of `point`, against a central difference."""
    both, rng = jax.jit(jax.value_and_grad(function)), np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda x: np.asarray(x, float), point))
    slopes = jax.tree.leaves(both(structure.unflatten(leaves))[1])
    for index, slope in enumerate(slopes):
        direction = rng.normal(size=slope.shape)
        low, high = (
            both(
                structure.unflatten(
                    [x + by * direction if i == index else x for i, x in enumerate(leaves)]
                )
            )[0]
            for by in (-step, step)
        )
        assert abs(high - low) > 1e-9
        np.testing.assert_allclose((slope * direction).sum(), (high - low) / (2 * step), rtol)
