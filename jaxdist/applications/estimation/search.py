"""The most probable factors and phases, given the readings and with the file as the prior.

Two steps alternate. Each customer takes the connection that fits all meters best, to first order.
Gauss-Newton steps then fit the log factors, with the source's voltage at each step and the meters'
offsets eliminated. The inverse of that matrix is the factors' covariance.

A line that feeds everyone moves the readings almost as the source does. So the errors lose the
source's part by its exact slopes, as the gradient is exact, and the matrix by the slopes at no
load, as it is built from those. A mixture would blame that line for the difference between the two.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg
from scipy.special import softmax

from jaxdist.applications.estimation.feeder import Feeder, FeederGuess, Slopes
from jaxdist.applications.estimation.noise import Noise, Table, fit_noise, source_gain, student_loss
from jaxdist.errors import JaxdistError

# The prior of a log factor: its own deviation, and that of a part which all share.
_OWN_DEVIATION, _SHARED_DEVIATION = 0.3, 0.1
_FILE_ODDS = 10  # how much likelier the file's connection is than each other one
_RIVAL_AGREEMENT = 0.6  # other labels are tried if they agree with the file nearly as often
_MOST_ROUNDS, _MOST_SWEEPS, _MOST_STEPS, _MOST_HALVINGS = 8, 6, 6, 4
_LONGEST_STEP = 0.7  # in a log factor
_SMALL_GAIN = 0.5  # in the log-likelihood; a step that promises less changes nothing that is known
# The matrix and the phases use a sample of the steps, if all would take more operations than this.
_MATRIX_WORK, _PHASE_WORK, _FEWEST_SAMPLED = 1e11, 1e8, 200
_ENTRIES_AT_ONCE = 2**23
_STEADY_SOURCE = 2e-3  # per unit; no error in the lines passes for a wider scatter of the source
_LARGEST_MOVE = 2.5  # deviations by which a steady source may move a factor


class SolvedGuess(NamedTuple):
    """A guess, solved."""

    guess: FeederGuess
    vm: Float[np.ndarray, "steps terminals"]
    currents: np.ndarray  # at the sampled steps
    by_source: Float[np.ndarray, "steps sources terminals"]


class Fit(NamedTuple):
    point: SolvedGuess
    noise: Noise
    deviation: Float[np.ndarray, " stretches"]
    chances: list[np.ndarray]  # of each customer's connections
    settled: bool


class Estimator:
    """The last columns of `readings` are the sources' own meters, as rises of 0, or NaN."""

    def __init__(self, feeder: Feeder, readings: Table) -> None:
        self.feeder, self.readings = feeder, readings
        steps, meters = readings.shape
        self.sample = _spread(steps, _MATRIX_WORK / (meters * (feeder.count + meters) ** 2))
        self.phase_sample = _spread(steps, _PHASE_WORK / (meters * len(feeder.customers) + 1))
        self.slopes: Slopes = feeder.slopes(feeder.as_in_the_file)
        self.agreement = np.ones(len(feeder.customers))  # the chance that no relabelling is right
        shared = _SHARED_DEVIATION**2 / (_OWN_DEVIATION**2 + feeder.count * _SHARED_DEVIATION**2)
        self.prior = (np.eye(feeder.count) - shared) / _OWN_DEVIATION**2

    def solve(self, guess: FeederGuess) -> SolvedGuess:
        vm, currents = self.feeder.solve(guess, self.sample)
        return SolvedGuess(guess, vm, currents, self.feeder.by_source(guess, vm))

    def errors(self, point: SolvedGuess, used: Bool[np.ndarray, "steps meters"]) -> Table:
        at_meters = point.vm[:, self.feeder.terminals(point.guess.connection)]
        predicted = np.hstack([at_meters, point.guess.source_rise])
        return np.where(used, self.readings - predicted, np.nan)

    def by_source(self, point: SolvedGuess) -> Float[np.ndarray, "steps sources meters"]:
        at_meters = point.by_source[..., self.feeder.terminals(point.guess.connection)]
        own = np.tile(np.eye(at_meters.shape[1]), (len(at_meters), 1, 1))
        return np.concatenate([at_meters, own], axis=-1)

    def _by_source_at_no_load(self, guess: FeederGuess) -> Float[np.ndarray, "sources meters"]:
        slopes = self.slopes.by_source
        return np.hstack([slopes[:, self.feeder.terminals(guess.connection)], np.eye(len(slopes))])

    def noise(self, point: SolvedGuess, used: np.ndarray) -> Noise:
        errors = self.errors(point, used)
        if np.isfinite(errors).sum() < (used & np.isfinite(self.readings)).sum() / 2:
            raise JaxdistError(
                "The power flow fails at most of the measured steps. Check the powers' unit."
            )
        return fit_noise(errors, self.by_source(point))

    def with_source_fitted(self, point: SolvedGuess, used: np.ndarray) -> SolvedGuess:
        """The source's voltage moves the rest almost linearly, so one step finds it."""
        guess, rise = point.guess, self.noise(point, used).rise
        return self.solve(guess._replace(source_rise=guess.source_rise + rise))

    def run(
        self, point: SolvedGuess, used: np.ndarray, lines: bool = True, phases: bool = True
    ) -> Fit:
        """What is not to be fitted keeps its value, and still gets its uncertainty."""
        for number in range(_MOST_ROUNDS):
            noise = self.noise(point, used)
            connection, chances = self._phases(point, noise, phases)
            moved = (connection != point.guess.connection).any()
            if moved:
                point = self.solve(point.guess._replace(connection=connection))
            elif number:
                break
            point, deviation, settled = self._factors(point, used, lines)
            if self.feeder.customers:
                self.slopes = self.feeder.slopes(point.guess)
        return Fit(point, noise, deviation, chances, settled and not moved)

    def run_with_relabelling(self, point: SolvedGuess, used: np.ndarray) -> Fit:
        """Two phases swapped for everyone fit nearly as well, and no single move leads back."""
        fits = [self.run(point, used)]
        guess, noise = fits[0].point.guess, fits[0].noise
        as_filed = (guess.connection == 0).sum()
        for connection in self.feeder.relabellings(guess.connection):
            if (connection == 0).sum() > _RIVAL_AGREEMENT * as_filed:
                fits.append(self.run(self.solve(guess._replace(connection=connection)), used))

        def cost(fit: Fit) -> float:
            own, scales = fit.point.guess, noise._replace(offset=fit.noise.offset)
            loss = scales.loss(self.errors(fit.point, used), self.by_source(fit.point))
            return loss / noise.persistence + np.log(_FILE_ODDS) * (own.connection > 0).sum()

        distinct = list({fit.point.guess.connection.tobytes(): fit for fit in fits[::-1]}.values())
        chances = softmax([-cost(fit) for fit in distinct])
        best = distinct[chances.argmax()]
        connections = np.array([fit.point.guess.connection for fit in distinct])
        self.agreement = chances @ (connections == best.point.guess.connection)
        return best

    def with_steady_source(self, fit: Fit, used: np.ndarray) -> Fit:
        """Of the fits that the meters cannot tell apart, the one whose source holds still, if any.

        A source with no meter gets one that reads the file's voltage, and may have an offset. The
        deviations stay, since a source that follows the load would look the same.
        """
        guess, first = fit.point.guess, used.shape[1] - len(self.feeder.rises)
        is_free = ~used[:, first:].any(axis=0) & ~self.feeder.recorded.any(axis=1)
        read = np.flatnonzero(used.any(axis=1))
        rise = guess.source_rise[read]
        scatter = np.median(np.abs(rise - np.median(rise, axis=0)), axis=0)
        columns = first + np.flatnonzero(is_free & (scatter < _STEADY_SOURCE))
        if not columns.size:
            return fit
        held, with_meters = copy.copy(self), used.copy()
        held.readings = self.readings.copy()
        held.readings[:, columns], with_meters[np.ix_(read, columns)] = 0, True
        point = held._factors(fit.point, with_meters, move=True)[0]
        noise, moved = held.noise(point, with_meters), point.guess.log_factors - guess.log_factors
        is_likely = (np.abs(moved) < _LARGEST_MOVE * fit.deviation).all()
        if is_likely and all(map(noise.is_as_steady, columns)):
            return fit._replace(point=self.with_source_fitted(point, used))
        return fit

    def _factors(
        self, point: SolvedGuess, used: np.ndarray, move: bool
    ) -> tuple[SolvedGuess, np.ndarray, bool]:
        count, sources = self.feeder.count, len(self.feeder.rises)
        for _ in range(_MOST_STEPS):
            guess, noise = point.guess, self.noise(point, used)
            temper, pull = noise.persistence, noise.weight * noise.residual
            prior = linalg.block_diag(self.prior, np.diag(1 / (temper * noise.offset_variance)))
            factor = linalg.cho_factor(self._matrix(point, noise) / temper + prior)
            now = np.r_[guess.log_factors, noise.offset]
            step, gain = np.zeros_like(now), 0.0
            if move and count:
                slope = np.r_[self.feeder.gradient(guess, pull[:, :-sources]), pull.sum(axis=0)]
                downhill = slope / temper - prior @ now
                step = linalg.cho_solve(factor, downhill)
                gain = step @ downhill / 2
            if gain < _SMALL_GAIN:
                break
            step *= min(1, _LONGEST_STEP / max(np.abs(step[:count]).max(), 1e-30))
            by_source, rise = self.by_source(point), guess.source_rise + noise.rise
            before = (
                noise.loss(self.errors(point, used), by_source) / temper + now @ prior @ now / 2
            )
            for _ in range(_MOST_HALVINGS):
                new = now + step
                trial = self.solve(FeederGuess(new[:count], guess.connection, rise))
                scales = noise._replace(offset=new[count:])
                loss = scales.loss(self.errors(trial, used), self.by_source(trial))
                if loss / temper + new @ prior @ new / 2 < before:
                    point = trial
                    break
                step /= 2
            else:
                gain = 0  # no step helps
                break
        variance = np.diag(linalg.cho_solve(factor, np.eye(len(prior), count)))
        # The scales move with the fit, so a few units of gain can linger and mean nothing.
        return point, np.sqrt(variance), gain < max(count, 1)

    def _matrix(self, point: SolvedGuess, noise: Noise) -> np.ndarray:
        """Gauss and Newton's, in the log factors and the offsets."""
        by_source, weights = self._by_source_at_no_load(point.guess), noise.weight[self.sample]
        (sources, meters), count = by_source.shape, self.feeder.count
        total = np.zeros((count + meters,) * 2)
        size = max(_ENTRIES_AT_ONCE // (meters * len(total)), 1)
        for first in range(0, len(weights), size):
            weight, currents = weights[first : first + size], point.currents[first : first + size]
            slopes = np.zeros((len(weight), meters, len(total)))
            slopes[:, :-sources, :count] = self.feeder.by_factors(
                point.guess, self.slopes, currents
            )
            slopes[:, :, count:] = np.eye(meters)
            slopes -= by_source.T @ (source_gain(weight, by_source) @ slopes)
            rows = (slopes * np.sqrt(weight)[..., None]).reshape(-1, len(total))
            total += rows.T @ rows
        return total * noise.weight.sum() / max(weights.sum(), 1e-30)

    def _phases(
        self, point: SolvedGuess, noise: Noise, move: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Sweep over the customers, the clearest cases first, until none moves."""
        feeder, slopes, connection = self.feeder, self.slopes, point.guess.connection.copy()
        steps = self.phase_sample & (noise.weight > 0).any(axis=1)
        weight, by_source = noise.weight[steps], self._by_source_at_no_load(point.guess)
        known, temper = weight > 0, noise.persistence
        gain, counts = source_gain(weight, by_source), np.maximum(known.sum(axis=0), 1)
        vm, sources = np.nan_to_num(point.vm[steps]), len(by_source)
        terminals = feeder.terminals(connection)
        # A glitch would move its meter's mean, which is taken off since meters have offsets.
        errors = np.clip(noise.residual[steps], -6 * noise.scale, 6 * noise.scale)
        p, q = feeder.p[steps], feeder.q[steps]

        def effect(customer: int, choice: int, at: np.ndarray | slice) -> np.ndarray:
            """How the voltages at some terminals change if the customer moves."""
            ports = list(feeder.customers[customer].ports)
            old, new = feeder.homes[customer][[connection[customer], choice]]
            by_p, by_q = ((x[new] - x[old])[:, at] for x in (slopes.by_p, slopes.by_q))
            return p[:, ports] @ by_p + q[:, ports] @ by_q

        def errors_after(customer: int, choice: int) -> tuple[np.ndarray, np.ndarray]:
            at, meter, after = terminals.copy(), feeder.meter_of[customer], errors.copy()
            if meter >= 0:
                at[meter] = feeder.homes[customer][choice, 0]
                after[:, meter] += vm[:, terminals[meter]] - vm[:, at[meter]]
            after[:, :-sources] -= effect(customer, choice, at)
            return after, at

        def loss(errors: np.ndarray) -> float:
            left = known * (errors - np.einsum("tsm,tm->ts", gain, errors) @ by_source)
            return student_loss(known * (left - left.sum(axis=0) / counts) / noise.scale) / temper

        def costs(customer: int) -> np.ndarray:
            choices = range(len(feeder.homes[customer]))
            return np.array(
                [loss(errors_after(customer, k)[0]) + np.log(_FILE_ODDS) * (k > 0) for k in choices]
            )

        for _ in range(_MOST_SWEEPS):
            table = [costs(customer) for customer in range(len(connection))]
            gains = np.array([own[k] - own.min() for own, k in zip(table, connection, strict=True)])
            if not (move and gains.any()):
                break
            for customer in np.argsort(-gains)[: np.count_nonzero(gains)]:
                choice = int(costs(customer).argmin())
                errors, terminals = errors_after(customer, choice)
                vm += effect(customer, choice, slice(None))
                connection[customer] = choice
        return connection, [softmax(-x) * k for x, k in zip(table, self.agreement, strict=True)]


def _spread(steps: int, most: float) -> Bool[np.ndarray, " steps"]:
    """A sample that follows no time of day."""
    return np.random.default_rng(0).permutation(steps) < max(most, _FEWEST_SAMPLED)
