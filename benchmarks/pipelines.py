"""jaxdist inside a training loop, on IEEE 123: single steps, PyTorch and the environment."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import peers
from common import Row, opendss_file, race, random_loads, seconds
from solvers import MULTIPHASE

import jaxdist as jd

STEPS, BATCH = 200, 256


def _random_taps(net: jd.Network, count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(1)
    regulators = jd.solve(net).taps
    return {name: net.taps[name] + 0.00625 * rng.integers(-2, 3, count) for name in regulators}


def _rows(ways: dict[str, tuple[Callable[[], Any], int]], rounds: int) -> Iterator[Row]:
    """Each way has a call and the steps in it. The first one is the peer."""
    first = [seconds(run) for run, _ in ways.values()]
    best = race(*(run for run, _ in ways.values()), rounds=rounds)
    each = [total / steps for total, (_, steps) in zip(best, ways.values(), strict=True)]
    for way, step, once, again in zip(ways, each, first, best, strict=True):
        yield {
            "way": way,
            "microseconds_a_step": 1e6 * step,
            "speedup": each[0] / step,
            "compile_s": round(max(once - again, 0.0), 1),
        }


def single_steps() -> Iterator[Row]:
    """New loads and new taps at every step, and the voltages read back into NumPy."""
    if not (path := opendss_file(MULTIPHASE["IEEE 123"])):
        return
    net = jd.load(path)
    p, q, factors = map(np.asarray, random_loads(net, STEPS))
    taps, tolerance = _random_taps(net, STEPS), peers.TOLERANCE
    prepared = jd.prepare(net, taps=taps, tolerance=tolerance)
    steps = [(p[at], q[at], {name: x[at] for name, x in taps.items()}) for at in range(STEPS)]
    solve = jax.jit(lambda net, *step: jd.solve(net, *step, tolerance=tolerance).vm)
    jitted = jax.jit(lambda prepared, *step: prepared(*step).vm)

    def looped(step: Callable[..., Any]) -> Callable[[], np.ndarray]:
        return lambda: np.array([np.asarray(step(*given)) for given in steps])

    engine = peers.opendss_loop(path, net, factors, taps=taps)
    ways = {
        "The OpenDSS engine": engine,
        "`jit` of `solve`": looped(lambda *step: solve(net, *step)),
        "`prepare`, called from Python": looped(lambda *step: prepared(*step).vm),
        "`prepare`, under `jit`": looped(lambda *step: jitted(prepared, *step)),
    }
    rows = list(_rows({way: (run, STEPS) for way, run in ways.items()}, 9))
    for row, run in zip(rows, ways.values(), strict=True):
        yield row | {"difference": float(np.abs(run() - engine()).max())}


def environments() -> Iterator[Row]:
    """Random actions. The engine only solves, with new loads and taps."""
    if not (path := opendss_file(MULTIPHASE["IEEE 123"])):
        return
    net, length = jd.load(path), 24
    env, keys = jd.VoltVarEnv(net), jax.random.split(jax.random.key(0), BATCH)
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (length, BATCH, env.action_size))
    vector = env.to_gymnasium(num_envs=BATCH)
    vector.reset(seed=0)

    @jax.jit
    @jax.vmap
    def episode(key: Any, actions: Any) -> Any:
        def step(state: Any, action: Any) -> Any:
            observation, state, reward, *_ = env.step(key, state, action)
            return state, (observation, reward)

        return jax.lax.scan(step, env.reset(key)[1], actions)[1]

    engine = peers.opendss_loop(
        path, net, random_loads(net, STEPS)[2], taps=_random_taps(net, STEPS)
    )
    by_environment, steps = jax.device_put(actions.swapaxes(0, 1)), length * BATCH
    ways = {
        "The OpenDSS engine": (engine, STEPS),
        "`vmap` and `scan`": (lambda: episode(keys, by_environment), steps),
        "Gymnasium's vector": (lambda: [vector.step(action)[1] for action in actions], steps),
    }
    yield from _rows(ways, 5)


def pytorch() -> Iterator[Row]:
    """The value and the gradient in p and q of a loss on the voltages."""
    import torch

    net = jd.load("ieee123")
    p, q, _ = random_loads(net, BATCH)
    tensors = [torch.tensor(np.asarray(x), requires_grad=True) for x in (p, q)]

    def loss(solve: Callable[..., Any], net: jd.Network, p: Any, q: Any) -> Any:
        return ((solve(net, p, q).vm - 1) ** 2).sum()

    both = jax.jit(jax.value_and_grad(loss, (2, 3)), static_argnums=0)
    ways = {
        "JAX, under `jit`": (lambda: both(jd.solve, net, p, q), 1),
        "`jd.torch.solve`": (
            lambda: torch.autograd.grad(loss(jd.torch.solve, net, *tensors), tensors),
            1,
        ),
    }
    yield from _rows(ways, 30)
