"""The opening of docs/benchmarks.md, worked out from the tables that follow it."""

import textwrap
from collections.abc import Iterable, Mapping

from common import Row


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    ends = (
        f"{value:.0f}" if value >= 10 else f"{value:.1f}" for value in (ordered[0], ordered[-1])
    )
    return " to ".join(dict.fromkeys(ends))


def conclusions(finished: Mapping[str, list[Row]]) -> str:
    def rows(name: str, all_cores: bool = True) -> list[Row]:
        return [
            row
            for key, found in finished.items()
            if key.startswith(name) and key.endswith(" on all cores") == all_cores
            for row in found
        ]

    def speed(rows: Iterable[Row]) -> str:
        return _span(row["speedup"] for row in rows)

    balanced, others = rows("solvers.balanced"), rows("solvers.other_peers")
    looped = [row for row in balanced if "," in row["feeder"]]
    solved = balanced + others + rows("solvers.three_phase") + rows("solvers.multiphase")
    points = [
        "In large batches on all cores, jaxdist is "
        f"{speed(row for row in balanced if row not in looped)} times as fast as power-grid-model "
        f"on radial feeders, {speed(looped)} times on feeders with loops, and "
        f"{speed(rows('solvers.three_phase'))} times on three-phase ones."
    ]
    if multiphase := rows("solvers.multiphase"):
        points.append(
            f"It is {speed(multiphase)} times as fast as OpenDSS, and "
            f"{speed(rows('solvers.controls'))} times with the regulators acting."
        )
        _, _, eager, jitted = (row["speedup"] for row in rows("pipelines.single_steps", False))
        points.append(
            f"One step at a time, a prepared solver is {eager:.1f} times as fast as OpenDSS, and "
            f"{jitted:.1f} times under `jit`. 256 environments make "
            f"{speed(rows('pipelines.environments', False)[1:])} times its steps a second."
        )
    slower = [f"{row['peer']} on {row['feeder']}" for row in solved if row["speedup"] < 1]
    errors = [row for row in rows("accuracy.errors", False) if row["scenarios"] == "der"]
    (main_job,) = rows("first_answers.job fit case33bw", False)
    points += [
        f"A first call compiles for {_span(row['compile_s'] for row in solved)} s, so any peer is "
        "quicker for a few solves."
        + (f" These peers are quicker in batches too: {'; '.join(slower)}." if slower else ""),
        f"`jaxdist fit case33bw` takes {main_job['first_s']:.1f} s with an empty cache, which is "
        f"{main_job['first_over_script']:.1f} times as long as a NumPy script for the same job.",
        "A solution with its gradient costs "
        f"{_span(row['gradient'] for row in rows('solvers.transformations'))} solves.",
        f"`dispatch` is {speed(rows('decisions.speed'))} times as fast as SLSQP in a loop.",
        "With sun and inverters, the error of `FittedTangent` is "
        f"{_span(row['tangent'] / row['floor'] for row in errors)} times the affine floor, which "
        "is the error of dense least squares on 4,000 scenarios.",
    ]
    return "\n".join(
        textwrap.fill(
            point, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for point in points
    )
