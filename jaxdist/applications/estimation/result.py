"""What `estimate` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxdist.io.files import PathLike
from jaxdist.io.tables.delimited import csv_line, write_lines
from jaxdist.network.network import Network

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Estimate:
    """A feeder corrected from its meters, and how far that can be trusted.

    Attributes:
        net: The corrected network, with the file's ports and load models. It has the file's source
            voltage too, unless the meters contradict that; see `sources`.
        improved: Whether `net` passed two checks; if not, it is the file's network. With the
            source's voltage fitted at each step, the correction predicts the held-out steps clearly
            better than the file. And `error_as_returned` is clearly below `error_as_filed`.
        verdict: The outcome of those checks, in words.
        error_as_filed, error_as_returned: The sound meters' mean error over all steps, per unit, of
            `solve(net, p, q)` for the file's network and for `net`. Recorded taps and capacitors
            apply, and the source is at the network's own voltage.
        lines: By line: the `factor` on its impedance; the `uncertainty` of that, as one standard
            deviation; and its `stretch`, a number that lines in series share with their factor.
            Lines that carry nothing, and transformers, have a factor of 1, NaN and -1.
        phases: By one-phase port whose bus has other phases: its phase in the `file`, the one
            `found`, and the `confidence` in that, from 0 to 1.
        meters: By meter: its mean error `before` and `after`, per unit, and its `fault`, which is
            empty unless it fits nothing and was left out.
        error_before, error_after: The sound meters' mean error on the held-out steps, per unit, in
            the file and corrected, each with the source's voltage fitted at every step. All four
            errors include the meters' own noise.
        sources: By source node: its voltage in the `file`, the median of those `found`, and the one
            `returned` in `net`, per unit.
        source_vm: The voltage `(steps,)` of each source, per unit, as `solve` takes it.
        measured, predicted_before, predicted: The meters' voltages `(steps, meters)`, per unit:
            as read, in the file's network, and in `net`, with the source's voltage fitted.
        held_out: The steps that were kept apart to judge the correction. Once it passed, it was
            fitted to all steps.
    """

    net: Network
    improved: bool
    lines: "pandas.DataFrame"
    phases: "pandas.DataFrame"
    meters: "pandas.DataFrame"
    error_before: float
    error_after: float
    source_vm: dict[str, Float[np.ndarray, " steps"]]
    measured: Float[np.ndarray, "steps meters"]
    predicted_before: Float[np.ndarray, "steps meters"]
    predicted: Float[np.ndarray, "steps meters"]
    held_out: Bool[np.ndarray, " steps"]
    error_as_filed: float
    error_as_returned: float
    sources: "pandas.DataFrame"
    verdict: str

    def to_pandas(self) -> "pandas.DataFrame":
        """List what changed, and the faulty meters, for whoever keeps the records.

        Returns:
            A row for each port that moved, each line with a new impedance, each source with a new
            voltage and each faulty meter. The columns are `kind`, `name`, `file`, `found`,
            `uncertainty`, `confidence` and `note`.
        """
        import pandas

        rows: list[tuple[object, ...]] = [
            ("phase", name, file, found, np.nan, confidence, "")
            for name, file, found, confidence in self.phases.itertuples()
            if file != found
        ]
        for name, factor, uncertainty, stretch in self.lines.itertuples():
            doubt = "; the meters cannot tell it from 1" * (abs(factor - 1) < 2 * uncertainty)
            note = f"stretch {stretch}{doubt}"
            rows += [("impedance factor", name, 1, factor, uncertainty, np.nan, note)] * (
                factor != 1
            )
        for name, file, _, returned in self.sources.query("file != returned").itertuples():
            rows.append(("source voltage", name, file, returned, np.nan, np.nan, "median, p.u."))
        for name, fault in self.meters["fault"].items():
            rows += [("meter", name, "", "", np.nan, np.nan, fault)] * bool(fault)
        columns = ["kind", "name", "file", "found", "uncertainty", "confidence", "note"]
        return pandas.DataFrame(rows, columns=columns, dtype=object)

    def to_csv(self, path: PathLike) -> None:
        """Write the table of `to_pandas`.

        Args:
            path: The file. An existing one is replaced only if it is a table that jaxdist wrote.
        """
        table = self.to_pandas()
        rows = (
            [x if not isinstance(x, float) else "" if np.isnan(x) else round(x, 4) for x in row]
            for row in table.itertuples(index=False)
        )
        write_lines(path, map(csv_line, [table.columns, *rows]))

    def __repr__(self) -> str:
        if not self.improved:
            return f"Estimate(no better than the file, at {self.error_before:.2g} p.u.)"
        moved = (self.phases["file"] != self.phases["found"]).sum()
        return (
            f"Estimate({moved} phases and {(self.lines['factor'] != 1).sum()} lines changed, "
            f"held-out error {self.error_before:.2g} to {self.error_after:.2g} p.u., "
            f"solved as returned {self.error_as_filed:.2g} to {self.error_as_returned:.2g} p.u.)"
        )
