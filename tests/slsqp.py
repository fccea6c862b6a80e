"""SciPy's SLSQP on the exact power flow, as the reference for `dispatch`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxdist as jd


def slsqp(net, task, tolerance=1e-13):
    """A function of a scenario's number that gives its p and q, and whether SLSQP succeeded.

    It gets compiled values and exact slopes. The task's ratings are left out.
    """
    ports, share = net.labels.port_groups(task.ports)
    rating, scored = np.asarray(task.inverter_rating), net.labels.scored

    def margins(x, p, q, available):
        dp, dq = x.reshape(2, -1) * rating
        p, q = (a.at[ports].add(share * b[:, None]) for a, b in ((p, dp), (q, dq)))
        vm = jd.solve(net, p, q).vm[scored]
        inside = 1 - ((available + dp) ** 2 + dq**2) / rating**2
        return jnp.concatenate([20 * (task.vmax - vm), 20 * (vm - task.vmin), inside])

    values, slopes = jax.jit(margins), jax.jit(jax.jacfwd(margins))
    cost = jax.jit(
        jax.value_and_grad(lambda x: task.cost(*x.reshape(2, -1) * rating) / rating.max())
    )
    scenarios = jax.device_get((task.p, task.q, task.inverter_p))
    bounds = np.concatenate([task.p_bounds, task.q_bounds], axis=2) / np.tile(rating, 2)

    def solve(row):
        given = [array[row] for array in scenarios]
        found = minimize(
            lambda x: jax.device_get(cost(x)),
            np.zeros(2 * len(rating)),
            jac=True,
            method="SLSQP",
            bounds=bounds[row].T,
            constraints={
                "type": "ineq",
                "fun": lambda x: np.asarray(values(x, *given)),
                "jac": lambda x: np.asarray(slopes(x, *given)),
            },
            options={"ftol": tolerance, "maxiter": 300},
        )
        return found.x.reshape(2, -1) * rating, found.success

    return solve
