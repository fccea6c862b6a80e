"""What is wrong with a table, and what was done about it, gathered so that it is told at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import SupportsInt

from jaxdist.errors import JaxdistError

_MOST_PROBLEMS = 10


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)  # each stops the reading
    repairs: list[str] = field(default_factory=list)  # what was dropped or filled
    asides: list[str] = field(default_factory=list)  # worth telling only of measurements

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Keep an error as a problem, and go on."""
        try:
            yield
        except JaxdistError as error:
            self.problems.append(str(error))

    def raise_problems(self) -> None:
        problems = list(dict.fromkeys(self.problems))
        if len(problems) > 1:
            lines = [f"({k}) {text}" for k, text in enumerate(problems[:_MOST_PROBLEMS], 1)]
            raise JaxdistError(f"it has {len(problems)} problems. " + "\n".join(lines))
        if problems:
            raise JaxdistError(problems[0])


def counted(count: SupportsInt, thing: str) -> str:
    return f"{int(count):,} {thing}{'s' * (int(count) != 1)}"
