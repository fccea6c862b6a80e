"""Independent answers: OpenDSS itself, and a dense solver on the admittance matrix."""

import numpy as np


def opendss(path, before=()):
    """An engine that has compiled `path`, let the controls act, and frozen them."""
    from dss import DSS

    DSS.AllowChangeDir = False
    DSS.AllowEditor = False
    engine = DSS.NewContext()
    engine.Text.Command = f'compile "{path}"'
    for command in before:
        engine.Text.Command = command
    engine.Text.Command = "set tolerance=1e-10 maxiterations=1000 maxcontroliter=200"
    engine.Text.Command = "solve"
    engine.Text.Command = "set controlmode=off"
    return engine


def opendss_voltages(engine, net, factor=1.0, commands=()):
    """Complex per-unit voltages at `net.nodes`, with every load scaled by `factor`."""
    circuit = engine.ActiveCircuit
    for command in commands:
        engine.Text.Command = command
    own = {load.Name: (load.kW, load.kvar) for load in circuit.Loads}

    def scale(by):
        for load in circuit.Loads:
            kw, kvar = own[load.Name]
            load.kW = kw * by
            load.kvar = kvar * by

    scale(factor)
    circuit.Solution.Solve()
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex), strict=True))
    scale(1)
    return np.array([volts.get(node, 0) for node in net.nodes]) / (1e3 * np.asarray(net.base_kv))


def two_ports(case):
    y = case["closed"] / (case["r"] + 1j * case["x"])
    half = case["closed"] * case["charging"] / 2
    ratio = case["tap"] * np.exp(1j * case["shift"])
    return (y + half) / abs(ratio) ** 2, -y / ratio.conj(), -y / ratio, y + half


def admittance_matrix(case):
    matrix = np.diag(case["shunt"]).astype(complex)
    start, end = case["from_bus"], case["to_bus"]
    places = (start, start), (start, end), (end, start), (end, end)
    for place, values in zip(places, two_ports(case), strict=True):
        np.add.at(matrix, place, values)
    return matrix


def dense_power_flow(case):
    """Voltages and the power into both ends of each branch, for `from_arrays` arguments."""
    matrix, power = admittance_matrix(case), case["p"] + 1j * case["q"]
    free = np.setdiff1d(np.arange(len(power)), case["source"])
    voltage = np.zeros(len(power), complex)
    voltage[case["source"]] = case["source_vm"] * np.exp(1j * case["source_va"])
    driven = -matrix[free] @ voltage
    inner = matrix[np.ix_(free, free)]
    voltage[free] = np.linalg.solve(inner, driven)
    for _ in range(300):
        voltage[free] = np.linalg.solve(inner, driven + (power / voltage)[free].conj())
    ff, ft, tf, tt = two_ports(case)
    near, far = voltage[case["from_bus"]], voltage[case["to_bus"]]
    return voltage, near * (ff * near + ft * far).conj(), far * (tf * near + tt * far).conj()


def random_case(seed, size=14, *, loops=0, sources=2):
    """A shuffled feeder with reversed, parallel and open branches, taps, shifts and shunts."""
    rng = np.random.default_rng(seed)
    child = np.arange(sources, size)
    parent = rng.integers(0, child)
    twins = rng.choice(len(child), 2, replace=False)
    extra = np.array([rng.choice(size, 2, replace=False) for _ in range(loops + 1)]).T
    start = np.r_[parent, parent[twins], extra[0]]
    end = np.r_[child, child[twins], extra[1]]
    count = len(start)
    shift = np.zeros(count) if loops else rng.choice([0, 0, 0.5], count)
    shift[len(child) : len(child) + 2] = shift[twins]
    flipped = rng.random(count) < 0.4
    shuffle = rng.permutation(size)
    return {
        "from_bus": shuffle[np.where(flipped, end, start)],
        "to_bus": shuffle[np.where(flipped, start, end)],
        "r": rng.uniform(0.005, 0.03, count),
        "x": rng.uniform(0.005, 0.03, count),
        "p": rng.uniform(-0.12, 0.04, size),
        "q": rng.uniform(-0.05, 0.02, size),
        "buses": np.arange(size),
        "source": shuffle[:sources],
        "source_vm": rng.uniform(1, 1.04, sources),
        "source_va": rng.uniform(-0.02, 0.02, sources),
        "shunt": rng.uniform(0, 0.01, size) + 1j * rng.uniform(-0.02, 0.04, size),
        "charging": 1j * rng.uniform(0, 0.01, count),
        "tap": rng.choice([1, 0.98, 1.03], count),
        "shift": np.where(flipped, -shift, shift),
        "closed": np.arange(count) < count - 1,
    }


def coupled_case(seed):
    """`random_case` with each bus split in three by ideal switches."""
    case, rng = random_case(seed, size=8), np.random.default_rng(seed)
    bus, count = np.arange(8), len(case["r"])
    switches = np.array([np.r_[bus, bus + 16], np.r_[bus + 8, bus + 8]])
    for key, ends in zip(("from_bus", "to_bus"), switches, strict=True):
        case[key] = np.r_[case[key] + 8 * rng.integers(0, 3, count), ends]
    for key, ideal in {"r": 0, "x": 0, "charging": 0, "tap": 1, "shift": 0, "closed": True}.items():
        case[key] = np.r_[case[key], np.full(16, ideal)]
    for key in ("p", "q", "shunt"):
        case[key] = np.r_[case[key], case[key][::-1], case[key]] / 3
    return case | {"buses": np.arange(24)}
