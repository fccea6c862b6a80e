"""The normal current ratings of an OpenDSS circuit's branches."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.opendss.catalog import Entry, given_properties, xy_curve

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.ICktElement import ICktElement
    from dss.IDSS import IDSS

_DEFAULT_LINE_AMPS = 400
_DEFAULT_WINDING_KVA = 1000
_DEFAULT_OVERLOAD = 1.1  # the engine's normal rating over the nameplate, which no file asked for
_COPIED_FROM_LINECODE = "linecode ratings normamps emergamps"


class Rating(NamedTuple):
    """What an element may carry.

    Attributes:
        amps: The most current in each conductor of each terminal; 0 for no limit.
        is_default: Whether the file gives no rating, so that this one is only OpenDSS's.
    """

    amps: Float[np.ndarray, " terminals"]
    is_default: bool = False


class _Codes(NamedTuple):
    """The line and transformer codes that give any rating, and those that give `normhkva`."""

    rated: set[str]
    with_normal_kva: set[str]


def read_ratings(engine: "IDSS", entries: list[Entry]) -> dict[str, Rating]:
    """The rating of each element, by name."""
    circuit = engine.ActiveCircuit
    rated_codes = _codes_with(circuit, "linecode", {"normamps"})
    rated_codes |= _codes_with(circuit, "xfmrcode", {"kva", "normhkva"})
    codes = _Codes(rated_codes, _codes_with(circuit, "xfmrcode", {"normhkva"}))
    season = _present_season(engine)
    return {
        entry.name: _seasonal_rating(circuit, entry, season) or _rating(circuit, entry, codes)
        for entry in entries
    }


def seasons_at(engine: "IDSS", hours: Iterable[float]) -> list[int]:
    """Which of an element's `Ratings` holds at each time, from 0; empty if seasons are off."""

    def option(name: str) -> str:
        engine.Text.Command = f"get {name}"
        return engine.Text.Result.strip().lower()

    circuit, signal = engine.ActiveCircuit, option("seasonsignal")
    if option("seasonrating") not in ("yes", "true") or not signal:
        return []
    if signal not in (name.lower() for name in circuit.XYCurves.AllNames):
        raise JaxdistError(f"SeasonSignal is {signal}, but there is no such XYCurve. Define it.")
    x, y = xy_curve(circuit, signal, far=1e6)
    return np.trunc(np.interp(np.floor(list(hours)), x, y).round(9)).astype(int).tolist()


def _present_season(engine: "IDSS") -> int | None:
    return next(iter(seasons_at(engine, [engine.ActiveCircuit.Solution.Hour])), None)


def seasonal_elements(circuit: "ICircuit", entries: list[Entry]) -> list[str]:
    return [entry.name for entry in entries if len(_by_season(circuit, entry))]


def season_notes(engine: "IDSS", entries: list[Entry]) -> list[str]:
    circuit, season = engine.ActiveCircuit, _present_season(engine)
    if season is None or not (seasonal := seasonal_elements(circuit, entries)):
        return []
    return [
        f"The rating of {listing(seasonal, 4)} is that of season {season}, which SeasonSignal "
        f"gives at hour {circuit.Solution.Hour}. It stays so over time."
    ]


def default_rating_notes(ratings: dict[str, Rating]) -> list[str]:
    """Notes that name the elements whose rating does not come from the file."""
    defaults = [name for name, rating in ratings.items() if rating.is_default]
    if not defaults:
        return []
    return [
        f"The file gives no rating for {listing(defaults, 4)}, so theirs is only OpenDSS's "
        f"default: {_DEFAULT_LINE_AMPS} A for a line, {_DEFAULT_WINDING_KVA} kVA for a "
        "transformer. Set `normamps` or `kva` to give one."
    ]


def _by_season(circuit: "ICircuit", entry: Entry) -> Float[np.ndarray, " seasons"]:
    """Amperes for a line, and kVA for a transformer. The engine passes over a single season."""
    if entry.kind not in ("line", "transformer"):
        return np.zeros(0)
    ratings = _numbers(entry.select(circuit), "ratings")
    return ratings if len(ratings) > 1 else np.zeros(0)


def _seasonal_rating(circuit: "ICircuit", entry: Entry, season: int | None) -> Rating | None:
    if season is None or not 0 <= season < len(ratings := _by_season(circuit, entry)):
        return None
    element, rating = entry.select(circuit), max(ratings[season], 0.0)
    if entry.kind == "line":
        return Rating(np.full(element.NumTerminals, rating))
    return Rating(_winding_amps(element, entry.kind) * rating / _numbers(element, "normhkva")[0])


def _rating(circuit: "ICircuit", entry: Entry, codes: _Codes) -> Rating:
    element = entry.select(circuit)
    amps = np.full(element.NumTerminals, max(element.NormalAmps, 0.0))  # -1 for unrated wires
    if entry.kind == "line":
        default = amps[0] == _DEFAULT_LINE_AMPS and not _line_is_rated(circuit, codes.rated)
        return Rating(amps, bool(default))
    if entry.kind in ("transformer", "autotrans"):
        given = given_properties(circuit)
        code = element.Properties("xfmrcode").Val.lower() if "xfmrcode" in given else ""
        rated = bool({"kva", "normhkva"} & set(given)) or f"xfmrcode.{code}" in codes.rated
        stated = "normhkva" in given or f"xfmrcode.{code}" in codes.with_normal_kva
        # A later kVA makes the engine forget `normhkva`, and bring back its own.
        normal, nameplate = (_numbers(element, key)[0] for key in ("normhkva", "kvas"))
        is_last = [key for key in given if key in ("kva", "normhkva")][-1:] != ["kva"]
        stated &= is_last or not math.isclose(normal, _DEFAULT_OVERLOAD * nameplate)
        amps = _winding_amps(element, entry.kind)
        return Rating(amps if stated else amps / _DEFAULT_OVERLOAD, not rated)
    if entry.kind in ("reactor", "capacitor"):
        # Otherwise the engine rates a series reactor as if it had 100 kvar, at a few amperes.
        return Rating(amps * bool({"normamps", "kvar"} & set(given_properties(circuit))))
    return Rating(0 * amps)


def _codes_with(circuit: "ICircuit", kind: str, properties: set[str]) -> set[str]:
    """The line or transformer codes that set any of these properties."""
    circuit.SetActiveClass(kind)
    return {
        f"{kind}.{code.Name.lower()}"
        for code in circuit.ActiveClass
        if properties & set(given_properties(circuit))
    }


def _line_is_rated(circuit: "ICircuit", rated_codes: set[str]) -> bool:
    given = " ".join(given_properties(circuit))
    # A line code marks the line's rating as set, whether or not it has one itself.
    if _COPIED_FROM_LINECODE in given:
        code = circuit.ActiveCktElement.Properties("linecode").Val.lower()
        return f"linecode.{code}" in rated_codes
    return "normamps" in given


def _winding_amps(element: "ICktElement", kind: str) -> Float[np.ndarray, " windings"]:
    """The engine rates the first winding. The others follow from their own kVA and kV."""
    kva, kv = _numbers(element, "kvas"), _numbers(element, "kvs")
    if kind == "autotrans" and not math.isclose(kv[0], kv[1]):
        kv[0] -= kv[1]  # its first winding is the series one
    elif kind == "autotrans":
        kv[0] *= 1e-4  # as the engine takes it
    return np.abs(element.NormalAmps * (kva / kva[0]) * (kv[0] / kv))


def _numbers(element: "ICktElement", key: str) -> np.ndarray:
    return np.array(re.findall(r"[^\s,\[\]]+", element.Properties(key).Val), float)
