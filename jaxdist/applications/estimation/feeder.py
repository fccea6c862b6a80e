"""The exact power flow as the estimator sees it: what each meter would read, and the slopes.

Every connection that a customer could have is a port of its own, so one program serves all phases.

The Gauss-Newton matrix needs each reading's slope in each stretch's log factor θ. By Tellegen's
theorem that is |u| Re(Δi* Z i), summed over the stretch: i is its current, and Δi what a unit of
power at the meter adds to it. That leaves out the loads' answer, up to a tenth, so the gradient
itself comes from the solver.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdist.applications.estimation.unknowns import (
    Customer,
    Meters,
    conductors_of_lines,
    find_stretches,
    phase_name,
)
from jaxdist.batching.programs import NEVER, staged
from jaxdist.fitting.data import Scenarios
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network, as_metered
from jaxdist.network.places import branch_ends, node_buses, port_ends
from jaxdist.powerflow.settings import given_settings, own_settings
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve_at

_VOLTAGES_IN_A_BLOCK = 2**21  # more steps at once factor the matrix less often, and take memory
_PROBE = 0.1  # of a port's peak: small enough to be linear, and large enough for float32
_SOURCE_PROBE = 1e-3


class FeederGuess(NamedTuple):
    log_factors: Float[np.ndarray, " stretches"]
    connection: Int[np.ndarray, " customers"]  # 0 is the file's
    source_rise: Float[np.ndarray, "steps sources"]  # over the recorded voltage, or the file's

    @property
    def factors(self) -> Float[np.ndarray, " stretches+1"]:
        """The last is 1, for the lines that are in no stretch."""
        return np.exp(np.append(self.log_factors, 0))


class Slopes(NamedTuple):
    """At no load, where the circuit is reciprocal.

    A terminal is a port that has a meter, or could have one.
    """

    by_p: Float[np.ndarray, "terminals terminals"]  # rows are where the power goes in
    by_q: Float[np.ndarray, "terminals terminals"]
    by_source: Float[np.ndarray, "sources terminals"]
    currents: Complex[np.ndarray, "terminals conductors"]  # |u| Δi


class _MeteredCircuit(NamedTuple):
    net: Network
    varied: Varied
    stretch: Int[np.ndarray, " lines *k_k"]  # of each entry of r; the last factor is 1
    terminals: Int[np.ndarray, " terminals"]
    conductors: Int[np.ndarray, " conductors"]
    ends: Int[np.ndarray, "2 conductors"]


class _Rows(NamedTuple):
    p: np.ndarray
    q: np.ndarray
    settings: np.ndarray


def _solved(circuit: _MeteredCircuit, log_factors: ArrayLike, rows: _Rows) -> Solution:
    net = circuit.net
    factors = jnp.exp(jnp.append(log_factors, 0)).astype(net.r.dtype)[circuit.stretch]
    r, x = net.r * factors, net.x * factors
    p, q, settings = (jnp.asarray(values, r.dtype) for values in rows)
    return solve_at(net.replace(r=r, x=x), p, q, circuit.varied, settings)


@staged(NEVER)
def _readings(circuit: _MeteredCircuit, log_factors: ArrayLike, rows: _Rows) -> tuple[Array, Array]:
    """The terminals' voltages, and the conductors' currents."""
    found, at = _solved(circuit, log_factors, rows), circuit.conductors
    (vm, va), (vm_to, va_to) = (
        [x.at[:, nodes].get(mode="fill", fill_value=0) for x in (found.vm, found.va)]
        for nodes in circuit.ends
    )
    at_from = vm >= vm_to  # a neutral may be at 0 V at one end
    power = jnp.where(
        at_from, (found.p_from - 1j * found.q_from)[:, at], (1j * found.q_to - found.p_to)[:, at]
    )
    turn = jnp.exp(1j * jnp.where(at_from, va, va_to)) / jnp.maximum(jnp.maximum(vm, vm_to), 1e-12)
    return found.port_vm[:, circuit.terminals], power * turn


@staged(NEVER)
def _gradient(
    circuit: _MeteredCircuit, log_factors: ArrayLike, rows: _Rows, weights: ArrayLike
) -> Array:
    def weighted(log_factors: Array) -> Array:
        vm = _solved(circuit, log_factors, rows).port_vm[:, circuit.terminals]
        return jnp.where(weights == 0, 0, weights * vm).sum()

    return jax.grad(weighted)(log_factors)


class Feeder:
    """A network with its measurements, at any guess."""

    def __init__(
        self, net: Network, data: Scenarios, meters: Meters, customers: list[Customer]
    ) -> None:
        self.customers, self.p, self.q = customers, np.asarray(data.p), np.asarray(data.q)
        wide, homes, meter_ports = _with_all_connections(as_metered(net), meters, customers)
        in_use = np.zeros(len(net.nodes) + 1, bool)
        in_use[port_ends(net)[:, self.p.any(axis=0) | self.q.any(axis=0)]] = True
        in_use[meters.node] = True
        self.stretches = find_stretches(net, in_use[:-1])
        self.count = self.stretches.max(initial=-1) + 1
        branches = conductors_of_lines(net)
        self.lines = [
            (line, len(branches[line]))
            for line in np.argsort(self.stretches, kind="stable")
            if self.stretches[line] >= 0
        ]
        conductors = np.array([b for line, _ in self.lines for b in branches[line]], np.int32)
        stretch = self.stretches
        if net.is_multiphase:
            inside = np.arange(net.r.shape[-1]) < np.array([[len(x)] for x in branches])
            stretch = np.where(inside[:, None] & inside[..., None], stretch[:, None, None], -1)
        terminals = np.unique(np.concatenate([meter_ports, *(x.ravel() for x in homes)]))
        # For each customer, the terminal of each port under each connection.
        self.homes = [np.searchsorted(terminals, ports) for ports in homes]
        self.own_terminals = np.searchsorted(terminals, meter_ports)
        meter_of = {port: meter for meter, port in enumerate(meters.port)}
        # Its first port's meter, or -1. The ports that follow it have none.
        self.meter_of = [meter_of.get(customer.ports[0], -1) for customer in customers]
        varied = self._read_settings(net, data)
        ends = branch_ends(net)[0][:, conductors]
        self.circuit = _MeteredCircuit(wide, varied, stretch, terminals, conductors, ends)
        blocks = -(-len(self.p) * len(net.nodes) // _VOLTAGES_IN_A_BLOCK)
        self.block = max(-(-len(self.p) // blocks), 32)

    def _read_settings(self, net: Network, data: Scenarios) -> Varied:
        varied, given = given_settings(net, data.taps, data.capacitors, data.source_vm)
        varied = varied._replace(sources=net.labels.sources)
        own = np.asarray(own_settings(net, varied), float)
        self.settings = np.tile(own, (len(self.p), 1))
        for row, values in given.items():
            self.settings[:, varied.slots((row,))[0]] = np.asarray(values)
        first, buses = len(varied.elements), [node_buses(net)[node] for node in varied.sources]
        source_buses = list(dict.fromkeys(buses))
        # Which settings each source's rise adds to. Its neutral has none.
        self.rises = np.zeros((len(source_buses), len(own)))
        self.rises[:, first:] = np.equal.outer(source_buses, buses) & (own[first:] > 0)
        self.recorded = np.isin(varied.rows, list(given)) * self.rises
        return varied

    @property
    def as_in_the_file(self) -> FeederGuess:
        rise = np.zeros((len(self.p), len(self.rises)))
        return FeederGuess(np.zeros(self.count), np.zeros(len(self.customers), int), rise)

    def source_vm(self, guess: FeederGuess) -> Float[np.ndarray, "steps sources"]:
        """At each of `net.sources`, and 0 at a neutral."""
        return (self.settings + guess.source_rise @ self.rises)[:, -len(self.circuit.net.sources) :]

    def terminals(self, connection: np.ndarray) -> Int[np.ndarray, " meters"]:
        """Where each meter is."""
        terminals = self.own_terminals.copy()
        for meter, homes, choice in zip(self.meter_of, self.homes, connection, strict=True):
            if meter >= 0:
                terminals[meter] = homes[choice, 0]
        return terminals

    def relabellings(self, connection: np.ndarray) -> Iterator[np.ndarray]:
        """The connections once the three phases change their names. Who cannot follow stays."""
        options = [
            [set(phase_name(self.circuit.net, x)) for x in own.connections]
            for own in self.customers
        ]
        for order in list(itertools.permutations("123"))[1:]:
            renamed, other = dict(zip("123", order, strict=True)), connection.copy()
            for customer, own in enumerate(options):
                wanted = {renamed.get(x, x) for x in own[connection[customer]]}
                other[customer] = own.index(wanted) if wanted in own else connection[customer]
            if (other != connection).any():
                yield other

    def _rows(self, guess: FeederGuess) -> _Rows:
        own, width = self.p.shape[1], len(self.circuit.net.ports)
        place = np.arange(own)
        for customer, homes, choice in zip(
            self.customers, self.homes, guess.connection, strict=True
        ):
            place[list(customer.ports)] = self.circuit.terminals[homes[choice]]
        p, q = np.zeros((2, len(self.p), width))
        p[:, place], q[:, place] = self.p, self.q
        return _Rows(p, q, self.settings + guess.source_rise @ self.rises)

    def blocks(self, count: int) -> Iterator[tuple[np.ndarray, int]]:
        """The rows of each block, the last one repeated as padding, and how many are real."""
        for first in range(0, count, self.block):
            rows = np.minimum(first + np.arange(self.block), count - 1)
            yield rows, min(self.block, count - first)

    def _solve(
        self, guess: FeederGuess, rows: _Rows, keep: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All voltages, and the currents of the rows in the mask."""
        voltages, currents = [], []
        for block, real in self.blocks(len(keep)):
            part = _Rows(*(values[block] for values in rows))
            vm, current = _readings(self.circuit, guess.log_factors, part)
            voltages.append(np.asarray(vm, float)[:real])
            currents.append(np.asarray(current)[:real][keep[block[:real]]])
        return np.concatenate(voltages), np.nan_to_num(np.concatenate(currents))

    def by_source(
        self, guess: FeederGuess, vm: Float[np.ndarray, "steps terminals"]
    ) -> Float[np.ndarray, "steps sources terminals"]:
        """The slopes under each step's own load, from the voltages `vm` of this guess."""
        rows, no_currents = self._rows(guess), np.zeros(len(vm), bool)
        probes = (rows._replace(settings=rows.settings + _SOURCE_PROBE * x) for x in self.rises)
        raised = np.stack([self._solve(guess, x, no_currents)[0] for x in probes], axis=1)
        return np.nan_to_num(raised - vm[:, None]) / _SOURCE_PROBE

    def solve(self, guess: FeederGuess, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terminals' voltages at all steps, and the conductors' currents at a sample."""
        return self._solve(guess, self._rows(guess), sample)

    def gradient(
        self, guess: FeederGuess, weights: Float[np.ndarray, "steps meters"]
    ) -> np.ndarray:
        """Of the meters' weighted voltages, in the log factors."""
        rows, total = self._rows(guess), np.zeros(self.count)
        for block, real in self.blocks(len(weights)):
            spread = np.zeros((self.block, len(self.circuit.terminals)))
            spread[:real, self.terminals(guess.connection)] = weights[block[:real]]
            part = _Rows(*(values[block] for values in rows))
            total += np.asarray(_gradient(self.circuit, guess.log_factors, part, spread))
        return total

    def slopes(self, guess: FeederGuess) -> Slopes:
        """By differences, which take no program of their own."""
        rows, ports = self._rows(guess), self.circuit.terminals
        count, peaks = len(ports), np.hypot(rows.p, rows.q).max(axis=0)
        size = _PROBE * np.median(peaks[peaks > 0])
        total = 1 + 2 * count + len(self.rises)
        p, q = np.zeros((2, total, len(peaks)))
        probes = _Rows(p, q, np.tile(rows.settings.mean(axis=0), (total, 1)))
        probes.p[1 + np.arange(count), ports] += size
        probes.q[1 + count + np.arange(count), ports] += size
        probes.settings[1 + 2 * count :] += _SOURCE_PROBE * self.rises
        vm, currents = self._solve(guess, probes, np.arange(len(probes.p)) <= count)
        by_p, by_q, by_source = np.split(np.nan_to_num(vm[1:] - vm[0]), [count, 2 * count])
        added = (currents[1:] - currents[0]) * np.nan_to_num(vm[0])[:, None] / size
        return Slopes(by_p / size, by_q / size, by_source / _SOURCE_PROBE, added)

    def by_factors(
        self, guess: FeederGuess, slopes: Slopes, currents: np.ndarray
    ) -> Float[np.ndarray, "steps meters stretches"]:
        """The readings' slopes at the steps that these currents are of."""
        net, added = self.circuit.net, slopes.currents[self.terminals(guess.connection)].conj()
        impedance, drops = np.asarray(net.r) + 1j * np.asarray(net.x), np.empty_like(currents)
        bounds, first = np.zeros(self.count + 1, int), 0
        for line, size in self.lines:
            own = np.atleast_2d(impedance[line])[:size, :size]
            drops[:, first : first + size] = currents[:, first : first + size] @ own.T
            first = bounds[self.stretches[line] + 1] = first + size
        table = np.empty((self.count, len(currents), len(added)))
        for k, factor in enumerate(np.exp(guess.log_factors)):
            span = slice(bounds[k], bounds[k + 1])
            table[k] = factor * (drops[:, span] @ added[:, span].T).real
        return np.moveaxis(table, 0, -1)


def _with_all_connections(
    net: Network, meters: Meters, customers: list[Customer]
) -> tuple[Network, list[np.ndarray], np.ndarray]:
    """Also each customer's ports `(connections, ports)`, and each meter's port."""
    if not net.is_multiphase:
        return net, [], meters.node
    added: dict[str, str | tuple[str, str]] = {}

    def new_port(start: int, end: int = len(net.nodes)) -> int:
        place = net.nodes[start] if end == len(net.nodes) else (net.nodes[start], net.nodes[end])
        added[f"(candidate {len(added)})"] = place
        return len(net.ports) + len(added) - 1

    homes = [
        np.array([ports, *([new_port(*pair) for _ in ports] for pair in connections[1:])])
        for ports, connections in customers
    ]
    own = [new_port(n) if x < 0 else x for x, n in zip(meters.port, meters.node, strict=True)]
    return net.add_ports(added) if added else net, homes, np.array(own)
