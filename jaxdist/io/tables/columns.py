"""What each header means: its target, its quantity and its unit."""

import difflib
import re
from typing import NamedTuple

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables.findings import Findings
from jaxdist.io.tables.headings import CHOICES, Heading, Unit, find_unit, headings
from jaxdist.io.tables.table import Table
from jaxdist.io.tables.targets import Target, Targets

UNIT_ADVICE = 'state the unit, as in unit="kW" or unit="MW" (--unit kW)'
_SIGN = "A bus's column is what it consumes, so generation there is negative."


class Column(NamedTuple):
    header: str
    target: Target
    quantity: str  # p, q, multiplier or vm
    factor: float  # from the column's unit to MW or Mvar, with the target's sign
    is_energy: bool = False
    unit_omitted: bool = False  # a multiplier only because nothing gives a unit
    keeps_q: bool = False  # p alone leaves q as it is, and not the power factor
    in_volts: bool = False
    flow: str = ""  # "import" or "export"
    meter: str = ""  # its id, if it may be joined with other columns of the same place


class ColumnReader(NamedTuple):
    """`scope` and `unit` are what the caller stated. `doubts` collects what to warn of."""

    targets: Targets
    scope: str | None
    unit: Unit | None
    doubts: list[str]

    def knows(self, header: str) -> bool:
        return self._resolve(header) is not None

    def read(self, table: Table, findings: Findings) -> list[Column | None]:
        """None stands for a column that has a problem."""
        columns: list[Column | None] = [None] * len(table.columns)
        resolved = list(map(self._resolve, table.columns))
        if strange := [x for x, found in zip(table.columns, resolved, strict=True) if not found]:
            findings.problems.append(self._unknown_columns(strange, table.was_long))
        for index, (header, found) in enumerate(zip(table.columns, resolved, strict=True)):
            with findings.noting():
                columns[index] = found and self._column(header, *found, table.was_long)
        if all(columns):
            used = [heading for heading, _ in filter(None, resolved)]
            self._check_unit_applies(list(filter(None, columns)), used)
        return columns

    def _unknown_columns(self, headers: list[str], was_long: bool) -> str:
        names = list(dict.fromkeys([*headings(header)][-1].name for header in headers))
        if self.targets.meters is not None:
            return f"meter {listing(map(repr, names))} is not among the meters. Add it (--meters)."
        advice = " If these are your own ids, map them to the network with meters= (--meters)."
        if len(names) > 1 and was_long:
            return f"meter {listing(map(repr, names))} is not in the network.{advice}"
        others = f" Unknown too: {listing(map(repr, names[1:]))}." * (len(names) > 1)
        return self._unknown_column(headers[0]) + others + advice * bool(others or was_long)

    def name_in(self, header: str) -> Heading:
        resolved = self._resolve(header)
        return resolved[0] if resolved else Heading(header)

    def _resolve(self, header: str) -> tuple[Heading, list[Target]] | None:
        for heading in headings(header):
            unit = find_unit(heading.unit) or (None if heading.part else self.unit)
            if unit and unit.quantity == "vm":
                found = self.targets.find_voltage(heading.name, self.scope, unit.in_volts)
            else:
                found = self.targets.find(heading.name, self.scope)
            if found:
                return heading, found
        return None

    def _column(self, header: str, heading: Heading, found: list[Target], was_long: bool) -> Column:
        target = self._choose(header, heading, found, was_long)
        unit = find_unit(heading.unit) or self.unit
        if target.kind == "all" and unit and unit.quantity != "multiplier":
            if heading.unit or heading.part:
                raise JaxdistError(
                    f"column {header!r}: 'all' multiplies the loads, so it cannot be a power. "
                    "Divide it by the network's own load and name it 'all', or give each load "
                    "a column."
                )
            unit = None
        if unit is None and (heading.part or (was_long and target.kind != "all")):
            raise JaxdistError(f"the values of {header!r} have no unit; {UNIT_ADVICE}.")
        if unit is None:
            return Column(header, target, "multiplier", 1.0, unit_omitted=True)
        if heading.part and (
            unit.quantity not in "pq" or (heading.unit and unit.quantity != heading.part)
        ):
            example = "kW" if heading.part == "p" else "kvar"
            raise JaxdistError(
                f"column {header!r} is {heading.part.upper()}, which does not fit its unit. "
                f"Name it '{heading.name} {example}', or with the unit that its values have."
            )
        quantity = heading.part or unit.quantity
        joins = heading.flow or unit.in_volts or self.targets.meters is not None
        meter = heading.name.lower() if joins and quantity != "multiplier" else ""
        if quantity not in ("p", "q"):
            if heading.flow:
                raise JaxdistError(f"column {header!r}: an {heading.flow} needs a unit of power.")
            if quantity == "vm" and not target.entries:
                self.doubts.append(
                    "one voltage cannot stand for several ports, so such columns are passed over. "
                    "Give one for each phase, as in 'Voltage L1 (V)'."
                )
            return Column(
                header, target, quantity, unit.factor, in_volts=unit.in_volts, meter=meter
            )
        consumes = heading.flow == "import" if heading.flow else target.consumes
        column = Column(header, target, quantity, unit.factor * (1 - 2 * consumes), unit.is_energy)
        if heading.flow:
            factor = column.factor * bool(target.scaling)
            return column._replace(factor=factor, flow=heading.flow, meter=meter)
        column = column._replace(meter=meter)
        return column if self.targets.net.is_multiphase else self._as_its_table_has_it(column)

    def _as_its_table_has_it(self, column: Column) -> Column:
        """Values stated to be of a table replace that table's entries, as in pandapower."""
        is_storage = column.target.name.startswith("storage ")
        if self.scope in self.targets.tables:
            factor = column.factor * column.target.scaling * (-1 if is_storage else 1)
            return column._replace(factor=factor, keeps_q=True)
        if not column.target.scaling:
            self.doubts.append(
                f"column {column.header!r} has no effect, since {column.target.name} is out of "
                "service or its scaling is 0."
            )
            return column._replace(factor=0.0)
        if is_storage and self.scope is None:
            self.doubts.append(
                f"column {column.header!r} is read as what the storage produces, but pandapower "
                'counts charging as positive. State columns="storage" for that sign, or '
                'columns="device" for this one (--columns).'
            )
        return column

    def _choose(self, header: str, heading: Heading, found: list[Target], was_long: bool) -> Target:
        if len(found) == 1:
            return found[0]
        meanings = f"column {header!r} could be {' or '.join(each.name for each in found[:8])}"
        if self.targets.net.is_multiphase:
            raise JaxdistError(f"{meanings}. Put one of those in place of {heading.name!r}.")
        if found[0].kind == "bus" and not (was_long or heading.part or self.unit):
            # In the plain form of a header, a bus's name always means the bus.
            if not all(set(each.entries) <= set(found[0].entries) for each in found):
                self.doubts.append(
                    f'{meanings}, and is read as the bus. State columns="bus" or columns="alias" '
                    "(--columns)."
                )
            return found[0]
        if all(each in self.targets.aliases.get(heading.name.lower(), ()) for each in found):
            raise JaxdistError(f"{meanings}. Put one of those in place of {heading.name!r}.")
        raise JaxdistError(
            f'{meanings}, which has that alias. State columns="{found[0].kind}" for the first, or '
            'columns="alias" (--columns).'
        )

    def _check_unit_applies(self, columns: list[Column], used: list[Heading]) -> None:
        """A stated unit that every header overrules shows that one of the two is wrong."""
        if self.unit is None:
            return
        size = self.unit.factor, self.unit.is_energy
        for column, heading in zip(columns, used, strict=True):
            own = find_unit(heading.unit)
            if (own.factor, own.is_energy) == size if own else not column.unit_omitted:
                return
        raise JaxdistError(
            f"the stated unit fits no column: {columns[0].header!r} has a unit of its own. Leave "
            "the stated one out, or correct the header."
        )

    def _unknown_column(self, header: str) -> str:
        """Suggestions keep the unit, since a name without one is read as a multiplier."""
        heading = next((each for each in headings(header) if each.unit or each.part), None)
        words = re.fullmatch(r"(.+?)[ _(\[]+([^ _(\[]+?)[)\]]?", header)
        if heading is None and words and self.targets.find(words[1], self.scope):
            return (
                f"column {header!r}: {words[2]!r} is not a unit that jaxdist reads. Give the "
                f"values in {CHOICES}, and name that unit, as in '{words[1]} kW'. {_SIGN}"
            )
        name, unit = (heading.name, heading.unit) if heading else (header, "")
        is_voltage = unit.lower().startswith("vm") or (self.unit and self.unit.quantity == "vm")
        known = list(self.targets.net.nodes) if is_voltage else self.targets.names(self.scope)
        inside = [word for word in re.findall(r"\d+", name) if word in known]
        near = inside or difflib.get_close_matches(name.lower(), known, n=4, cutoff=0.5)
        choices = listing((repr(header.replace(name, each)) for each in near or known), 6)
        kind = "node" if is_voltage else self.scope or "bus or load"
        advice = f"Did you mean {choices}?" if near else f"Choose from {choices}."
        if heading is None and self.unit is None:
            choices = listing((f"'{each} kW'" for each in near or known), 4)
            advice = (
                f"Write a name with the unit that the values have, as in {choices}. "
                "If the column tells the time, name it 'time'."
            )
        # Dropping a word such as "PV" from the header would turn the sign.
        sign = "" if is_voltage or name.isdigit() else f" {_SIGN}"
        return f"column {header!r}: Unknown {kind} {name!r}. {advice}{sign}"
