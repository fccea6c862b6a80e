"""The job of `jaxdist fit` in plain NumPy and SciPy, as a yardstick for its whole process.

    python numpy_fit.py feeder.csv

The file has a row for each line: its parent's row (-1 at the source), r, x, and the p and q at its
far end. Parents come first.
"""

import sys

import numpy as np
from scipy.optimize import minimize

parent, r, x, p0, q0 = np.loadtxt(sys.argv[1], delimiter=",").T
paths = np.eye(len(r))
for line, above in enumerate(parent.astype(int)):
    paths[line] += paths[above] * (above >= 0)
factors = np.random.default_rng(0).uniform(0, 1.5, (2200, len(r)))
p, q, impedance = factors * p0, factors * q0, paths * (r + 1j * x) @ paths.T
voltage, change = np.ones_like(p, complex), 1.0
while change > 1e-10:
    new = 1 + ((p + 1j * q) / voltage).conj() @ impedance
    voltage, change = new, abs(new - voltage).max()
P, Q, v = p @ paths, q @ paths, abs(voltage) ** 2
start, scale = np.array([r, x, 0 * r]), np.array([[r.mean()], [x.mean()], [(1 - v).std()]])


def predict(z: np.ndarray, rows: slice) -> np.ndarray:
    d_r, d_x, gamma = start + scale * z.reshape(start.shape)
    return 1 + 2 * (P[rows] * d_r + Q[rows] * d_x) @ paths.T + gamma


def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
    error = (predict(z, train) - v[train]) / first_error
    by_drop = 2 * error @ paths
    gradient = np.array([(by_drop * P[train]).sum(0), (by_drop * Q[train]).sum(0), error.sum(0)])
    return (error**2).mean(), (2 * scale * gradient).ravel() / (error.size * first_error)


train, test, zero = slice(200), slice(200, None), np.zeros(start.size)
first_error = np.sqrt(((predict(zero, train) - v[train]) ** 2).mean())
found = minimize(loss, zero, jac=True, method="TNC", options={"maxfun": 10**4}).x
print(abs(np.sqrt(predict(found, test)) - abs(voltage[test])).mean())
