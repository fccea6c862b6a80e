"""Put new figures into docs/papers.md: jaxdist reproduce --json | python <this script>"""

import json
import sys
from pathlib import Path

from jaxdist.studies.reproduction import TITLES

PAGE = Path(__file__).parents[1] / "docs" / "papers.md"
HEADING = "## The tables\n"
SHORT = {
    "LinDistFlow": "LDF",
    "ParameterizedLinearPowerFlow": "PLPF",
    "LossyDistFlow": "Lossy",
    "DecoupledLinearPowerFlow": "DLPF",
    "OptimizedLinDistFlow": "OLDF",
    "GeneralizedLinDistFlow": "GLDF",
    "FixedPointLinearization": "FPL",
}


def table(rows: list[dict]) -> str:
    cells: dict[str, dict[str, str]] = {}
    for row in rows:
        column = f"{SHORT[row['model']]}, {row['training']}".rstrip(", ")
        mean, largest, *printed = (
            1e5 * row[key] for key in ("mean", "max", "published_mean", "published_max")
        )
        text = f"{mean:.1f} / {largest:.0f}<br>*{printed[0]:g} / {printed[1]:g}*"
        cells.setdefault(row["feeder"], {})[column] = text
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    lines = [["feeder", *columns], ["---"] * (len(columns) + 1)]
    lines += [[feeder, *(row.get(c, "") for c in columns)] for feeder, row in cells.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    rows = json.load(sys.stdin)["rows"]
    sections = (
        f"\n### {title}\n\n{table([row for row in rows if (row['paper'], row['test']) == key])}\n"
        for key, title in TITLES.items()
    )
    opening = PAGE.read_text("utf-8").partition(HEADING)[0]
    PAGE.write_text(opening + HEADING + "".join(sections), "utf-8")


if __name__ == "__main__":
    main()
