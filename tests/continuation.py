"""The operable solution by dense continuation in tiny steps, which shares no code with jaxdist."""

from typing import NamedTuple

import numpy as np
from numpy.random import default_rng

from tests.references import admittance_matrix, random_case

SHARES = np.array([0.3, 0.7, 0.9, 0.99, 0.999, 1.001, 1.01, 1.1, 1.5, 3, 10])  # of the nose


class Circuit(NamedTuple):
    """Y u + driven = conj(s / u) at the free nodes. `held` maps some to a voltage magnitude."""

    matrix: np.ndarray
    driven: np.ndarray
    held: dict

    @staticmethod
    def of(case):
        """From the arguments of `from_arrays`; also the free nodes."""
        matrix = admittance_matrix(case)
        free = np.setdiff1d(np.arange(len(matrix)), case["source"])
        source = case["source_vm"] * np.exp(1j * case["source_va"])
        held = {free.tolist().index(bus): vm for bus, vm in case.get("held_vm", {}).items()}
        driven = matrix[np.ix_(free, case["source"])] @ source
        return Circuit(matrix[np.ix_(free, free)], driven, held), free

    def mismatch(self, voltage, power):
        return voltage * (voltage @ self.matrix.T + self.driven).conj() - power

    def newton(self, voltage, power):
        """The solution and the sign of its Jacobian, or None if six steps do not find it."""
        size = len(voltage)
        for _ in range(6):
            own = np.diag((self.matrix @ voltage + self.driven).conj())
            other = voltage[:, None] * self.matrix.conj()
            slopes = np.hstack([own + other, 1j * (own - other)])
            jacobian = np.vstack([slopes.real, slopes.imag])
            mismatch = self.mismatch(voltage, power)
            right = np.r_[mismatch.real, mismatch.imag]
            for node, vm in self.held.items():
                jacobian[size + node], right[size + node] = 0, (abs(voltage[node]) ** 2 - vm**2) / 2
                jacobian[size + node, [node, size + node]] = voltage[node].real, voltage[node].imag
            step = np.linalg.solve(jacobian, right)
            voltage = voltage - step[:size] - 1j * step[size:]
            if abs(step).max() < 1e-9:
                return voltage, np.linalg.slogdet(jacobian)[0]
        return None

    def path(self, power, most=1e3):
        """The solutions for λ times `power`, by λ, up to the nose or to `most`."""
        voltage, sign = self.newton(np.linalg.solve(self.matrix, -self.driven), 0 * power)
        share, step, found = 0.0, 0.1, {0.0: voltage}
        while step > 1e-6 * max(share, 1e-3) and share < most:
            new = self.newton(voltage, (share + step) * power)
            if new and new[1] == sign and abs(new[0] / voltage - 1).max() < 0.04:
                share, step, voltage = share + step, 1.4 * step, new[0]
                found[share] = voltage
            else:
                step /= 3
        return found

    def around_the_nose(self, power):
        """Injections at `SHARES` of the nose and their voltages, which are NaN past it."""
        path = self.path(power)
        shares = max(path) * SHARES
        voltages = np.full((len(SHARES), len(power)), np.nan, complex)
        for row, share in enumerate(shares[SHARES < 1]):
            before = max(known for known in path if known <= share)
            voltages[row] = self.newton(path[before], share * power)[0]
        has_nose = max(path) < 1e3
        rows = slice(None) if has_nose else SHARES < 0
        return (shares[:, None] * power)[rows], voltages[rows]


def directions(rng, count, size):
    """Loads, generation, and every mix of the four quadrants, at all nodes or at a few."""
    spread = rng.choice([0.2, 1, np.pi], (count, 1))
    angle = rng.uniform(-np.pi, np.pi, (count, 1)) + spread * rng.uniform(-1, 1, (count, size))
    used = rng.random((count, size)) < rng.choice([0.3, 1], (count, 1))
    used[np.arange(count), rng.integers(0, size, count)] = True
    return used * rng.uniform(0.1, 1, (count, size)) * np.exp(1j * angle)


def harsh_case(seed, kind, size=8):
    """`random_case` with impedances of any angle and of very unlike sizes."""
    case, rng = random_case(seed, size, loops=2 * (kind != "radial"), sources=1), default_rng(seed)
    count = len(case["r"])
    z = 10 ** rng.uniform(-2.3, -0.7, count) * np.exp(1j * rng.uniform(0.05, 1.55, count))
    case |= {"r": z.real, "x": z.imag, "tap": np.ones(count)}
    if kind == "held":
        bus = rng.choice(np.setdiff1d(case["buses"], case["source"]))
        case["held_vm"] = {int(bus): 1.01}
    return case


def three_phase(seed, path, buses=3):
    """Write a feeder with a constant power on every phase, and return its circuit."""
    rng, base_ohms = default_rng(seed), 1.0  # 1 kV to ground and 1 MVA
    script, matrix = [], np.zeros((3 * buses, 3 * buses), complex)
    for bus in range(buses):
        z1 = 10 ** rng.uniform(-2, -1) * np.exp(1j * rng.uniform(0.3, 1.5))
        z0 = z1 * rng.uniform(1, 4) * np.exp(1j * rng.uniform(-0.3, 0.05))
        ohms = f"r1={z1.real} x1={z1.imag} r0={z0.real} x0={z0.imag}"
        y = base_ohms * np.linalg.inv(z1 * np.eye(3) + (z0 - z1) / 3)
        ends = np.eye(buses)[bus]
        if bus:
            ends = ends - np.eye(buses)[above := rng.integers(bus)]
            script.append(f"new line.l{bus} bus1=b{above} bus2=b{bus} {ohms} c1=0 c0=0")
        else:
            script.append(f"new circuit.c basekv={3**0.5} bus1=b0 {ohms}")
            driven = -np.kron(ends, y @ np.exp(-2j * np.pi / 3 * np.arange(3)))
        matrix += np.kron(np.outer(ends, ends), y)
        script += [
            f"new load.d{bus}_{phase} bus1=b{bus}.{phase} phases=1 kv=1 kw=50 kvar=20 "
            "vminpu=0 vlowpu=0 vmaxpu=1000"
            for phase in (1, 2, 3)
        ]
    path.write_text("\n".join([*script, f"set voltagebases=[{3**0.5}]", "calcv"]))
    return Circuit(matrix, driven, {})


def trials(circuit, seed, count):
    """Injections at the free nodes around `count` noses, and the right voltages."""
    powers = directions(default_rng(seed), count, len(circuit.driven))
    return map(np.concatenate, zip(*map(circuit.around_the_nose, powers), strict=True))
