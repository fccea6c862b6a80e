"""The engine's search for a duplicate name, which makes a script take quadratic time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dss.IDSS import IDSS

_PLAIN_NAME = re.compile(r"""(?:object\s*=\s*)?(["']?)(\w+\.[^\s,="'@]+)\1(?:[\s,]|$)""", re.I)
_NUMEROUS = ("line.", "load.", "transformer.")
_MAKE_ELEMENTS = ("reduce", "remove")


class DefinedNames:
    """The elements that a script has defined, for as long as all of them are known."""

    def __init__(self, engine: "IDSS") -> None:
        self.engine, self.seen, self.complete = engine, set[str](), True

    def _is_new(self, command: str, rest: str) -> bool:
        named = _PLAIN_NAME.match(rest) if command == "new" else None
        if named is None:
            self.complete &= command not in ("new", *_MAKE_ELEMENTS)
            return False
        name = named[2].lower()
        is_new = name.isascii() and name.startswith(_NUMEROUS) and name not in self.seen
        self.seen.add(name)
        return is_new and self.complete

    @contextmanager
    def search_skipped_if_new(self, command: str, rest: str) -> Iterator[None]:
        if not self._is_new(command, rest) or not self.engine.NumCircuits:
            yield
            return
        settings = self.engine.ActiveCircuit.Settings
        allowed, settings.AllowDuplicates = settings.AllowDuplicates, True
        try:
            yield
        finally:
            settings.AllowDuplicates = allowed
