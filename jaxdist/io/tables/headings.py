"""Units, and the ways in which a header joins a name to one."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxdist.errors import JaxdistError


class Unit(NamedTuple):
    quantity: str  # p, q, multiplier or vm
    factor: float  # to MW or Mvar; of an energy, to MWh or Mvarh; of volts, to kV
    is_energy: bool = False
    in_volts: bool = False


class Heading(NamedTuple):
    """One way to read a header."""

    name: str
    unit: str = ""  # as written
    part: str = ""  # "p" or "q", if a letter or a word says so
    flow: str = ""  # "import" or "export", if a word says so


_UNITS = {
    f"{prefix}{stem}{hours}": Unit(quantity, factor, bool(hours))
    for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1.0))
    for stem, quantity in (("w", "p"), ("var", "q"))
    for hours in ("", "h")
}
_UNITS |= {"multiplier": Unit("multiplier", 1.0), "vm": Unit("vm", 1.0), "vm_pu": Unit("vm", 1.0)}
_UNITS |= dict.fromkeys(("%", "percent"), Unit("multiplier", 0.01))
_UNITS |= dict.fromkeys(("v", "volt", "volts"), Unit("vm", 1e-3, in_volts=True))
_UNITS |= {"kv": Unit("vm", 1.0, in_volts=True)}
CHOICES = "W, kW, MW, var, kvar, Mvar, Wh, kWh, MWh, varh, kvarh, Mvarh, multiplier or %"

_UNIT = f"(?P<unit>{'|'.join(sorted(_UNITS, key=len, reverse=True))})"
_NAME, _PART, _JOIN = r"(?P<name>.+?)", r"(?P<part>[pq])", r"[ _:(\[/]+(?:in )?"
_FORMS = [
    re.compile(rf"{form}[)\]]?", re.I)
    for form in (
        f"{_NAME}{_JOIN}{_UNIT}",  # 18 kW
        rf"(?P<name>.*\d|all){_UNIT}",  # 18kW
        f"{_NAME}[ _:.]+{_PART}(?:{_JOIN}{_UNIT})?",  # 18_P, 18 p_mw
        f"{_PART}(?:[ _:.(\\[]+|(?=\\d)){_NAME}(?:[)\\]]?{_JOIN}{_UNIT})?",  # P_18, P18 (kW)
        f"(?:{_PART}[ _])?{_UNIT}[ _:.(\\[]+{_NAME}",  # kW_18, p_mw_18
    )
]
_PARTS = {"p": "p", "active": "p", "real": "p", "q": "q", "reactive": "q"}
_FLOWS = {"import": "import", "imported": "import", "export": "export", "exported": "export"}
_FLOW = re.compile(rf"(.+?)[ _]+({'|'.join(_FLOWS)})", re.I)
_VOLTAGE_WORDS = frozenset({"voltage", "u", "avg", "average", "mean", "rms", "spannung"})
_PHASES = frozenset({"l1", "l2", "l3"})
# Words such as "generation" are not among these, since they may turn the sign.
_PLAIN_WORDS = frozenset(
    {"value", "values", "val", "reading", "power", "energy", "load", "demand", "consumption"}
    | {"usage", "net", "in", "wert", "leistung", "energie", "verbrauch"}
)


def find_unit(text: str) -> Unit | None:
    return _UNITS.get(text.strip(" ()[]").lower())


def stated_unit(text: str) -> Unit:
    unit = find_unit(text) if isinstance(text, str) else None
    if unit is None:
        raise JaxdistError(f"the unit {text!r} is unknown. Choose from {CHOICES}.")
    return unit


def headings(text: str) -> Iterator[Heading]:
    """The readings of a header, the first with all of it as the name."""
    yield Heading(text)
    for match in filter(None, (form.fullmatch(text) for form in _FORMS)):
        fields = match.groupdict("")
        heading = Heading(fields["name"], fields["unit"], fields.get("part", "").lower())
        yield heading
        if flow := _FLOW.fullmatch(heading.name):
            yield heading._replace(name=flow[1], flow=_FLOWS[flow[2].lower()])


def value_heading(text: str) -> Heading | None:
    """A header that names no meter, such as "energy (kWh)", "p_mw" or "value".

    Its name is the phase that it gives, as in "L1", if any.
    """
    words = re.findall(r"[^\W_]+|%", re.sub("(?i)vm[ _]pu", "vm", text))
    units = [word for word in words if find_unit(word)]
    others = {word.lower() for word in words if not find_unit(word)} - _PLAIN_WORDS
    flows, phases = {_FLOWS[word] for word in others & _FLOWS.keys()}, others & _PHASES
    is_voltage = any(_UNITS[word.lower()].quantity == "vm" for word in units)
    others -= _PHASES | (_VOLTAGE_WORDS if is_voltage else set(_FLOWS))
    parts = {_PARTS.get(word, "unknown") for word in others}
    if max(map(len, (units, parts, flows, phases))) > 1 or "unknown" in parts:
        return None
    return Heading("".join(phases).upper(), "".join(units), "".join(parts), "".join(flows))


def mentioned_unit(text: str) -> str | None:
    """The unit that a title mentions, unless it also speaks of multipliers."""
    if re.search(r"multipl|factor|faktor|scal(e|ing)|per.unit|\bp\.?u\b", text, re.I):
        return None
    # After a number, as in "a 400 kW feeder" or "60% PV", it is the unit of that number.
    words = re.findall(r"(?<![^\W_])(?<!\d )([^\W\d_]+|%)", text)
    found = (word for word in words if word.lower() not in ("w", "var") or f"in {word}" in text)
    return next((w for w in found if (unit := find_unit(w)) and unit.quantity != "vm"), None)
