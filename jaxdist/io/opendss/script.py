"""Feeds a script to the OpenDSS engine line by line, keeping it away from the user's files.

The engine parses every command. This module only follows `Redirect` and `Compile`, finds files
as Windows would, and leaves out the commands that report, plot or write.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, NamedTuple

from jaxdist import limits
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.io.files import WESTERN, decode_text, is_legacy, legacy_encoding, read_bytes, temporary
from jaxdist.io.opendss.defined_names import DefinedNames

if TYPE_CHECKING:
    from dss.IDSS import IDSS

_RUN = frozenset(
    """new edit more m ~ select solve enable disable reset set open close next sample clear
    clearall calcvoltagebases setkvbase buildy init allocateloads makebuslist makeposseq reduce
    reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect
    _solvepflow setloadandgenkv setbusxy updatestorage batchedit reprocessbuses var cleanup
    finishtimestep remove capacity solveall""".split()  # noqa: SIM905
)
_COORDINATES = ("buscoords", "latlongcoords")
_REFUSED = ("doscmd", "estimate", "obfuscate", "newactor", "clone")
# Options that make the engine write files or start programs.
_DROPPED_OPTIONS = frozenset(
    """editor tracecontrol demandinterval diverbose casename log recorder overloadreport
    voltexceptionreport showexport querylog parallel cpu activeactor""".split()  # noqa: SIM905
)
_VALUE = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,()\[\]{}"']+)"""
_SETTING = re.compile(rf"([\w%]+)\s*=\s*{_VALUE}")
_MAY_NAME_A_LIBRARY = re.compile("userm|shaft|dynad", re.I)
_FILE = re.compile(rf"(\b(?:csv|pqcsv|sng|dbl)?file\s*=\s*){_VALUE}", re.I)
_FIRST_WORD = re.compile(r"\s*(~|[^\s,=]*)\s*(=?)")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_DISTRIBUTE_PARAMETERS = ["kw", "how", "skip", "pf", "file", "mw", "what"]
_PARAMETER = re.compile(rf"(?:([\w%]+)\s*=\s*)?{_VALUE}")
# Solving in these leaves a random load level or fault behind, or the last point of a curve.
_SKIPPED_MODES = ("m1", "m2", "m3", "mf", "ld1", "ld2")
_DUPLICATE_DEFINITION, TOO_MANY_CONTROL_ITERATIONS = 266, 485


class Finished(NamedTuple):
    """An engine that has run a script, and notes for the user on how it was read."""

    engine: "IDSS"
    notes: list[str]


class _OtherEncodingError(Exception):
    """A later file shows that the earlier ones were read in the wrong code page."""


@contextmanager
def running(path: Path) -> Iterator[Finished]:
    """A private engine that has run the script. Whatever it writes goes to a temporary folder."""
    legacy_files: dict[Path, bytes] = {}
    while True:  # it starts again only when `legacy_files` has grown
        with _private_engine() as (engine, scratch):
            script = _Script(engine, scratch, legacy_files)
            try:
                script.run(path.absolute())
            except _OtherEncodingError:
                continue
            yield Finished(engine, script.notes())
            return


@contextmanager
def _private_engine() -> Iterator[tuple["IDSS", Path]]:
    from dss import DSS, DSSException

    # These switches belong to the process, so they are put back for the user's own engine.
    switches = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
    before = {switch: getattr(DSS, switch) for switch in switches}
    try:
        for switch in switches:
            setattr(DSS, switch, False)
        engine = DSS.NewContext()
        with temporary(Path(mkdtemp(prefix="jaxdist-"))) as scratch:
            engine.DataPath = str(scratch)
            try:
                yield engine, scratch
            except DSSException as error:
                raise JaxdistError(f"OpenDSS says: {_message(error)}") from error
            finally:
                engine.ClearAll()
    finally:
        for switch, value in before.items():
            if value:
                setattr(DSS, switch, value)


def _message(error: Exception) -> str:
    message = " ".join(str(error.args[-1]).split())
    if error.args[0] == _DUPLICATE_DEFINITION:
        message += " Rename one, use `Edit` to change the first, or `Set AllowDuplicates=yes`."
    return message


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if value[:1] in "\"'([{" else value


class _Script:
    def __init__(self, engine: "IDSS", scratch: Path, legacy_files: dict[Path, bytes]) -> None:
        self.engine, self.scratch = engine, scratch
        self.legacy_files = legacy_files  # those that are not Unicode; they share a code page
        self.encoding = legacy_encoding(legacy_files.values())
        self.written: dict[str, Path] = {}  # by the lower-case name that the script gave them
        self.skipped_writer = ""
        executive = engine.Executive
        self.commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands)]
        self.options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions)]
        self.folder = Path()
        self.open_files: list[Path] = []
        self.stopped = False
        self.names = DefinedNames(engine)

    def notes(self) -> list[str]:
        if self.encoding == WESTERN:
            return []
        return [
            f"The files are not Unicode, and were read as {self.encoding}. "
            "If names look wrong, save the files as UTF-8."
        ]

    def _read(self, path: Path) -> str:
        raw = read_bytes(path)
        if path.is_relative_to(self.scratch) or path in self.legacy_files or not is_legacy(raw):
            return decode_text(raw, path, self.encoding)
        is_first, self.legacy_files[path] = not self.legacy_files, raw
        before, self.encoding = self.encoding, legacy_encoding(self.legacy_files.values())
        if self.encoding != before and not is_first:
            raise _OtherEncodingError
        return decode_text(raw, path, self.encoding)

    def run(self, path: Path) -> None:
        from dss import DSSException

        if path.resolve() in self.open_files or len(self.open_files) > limits.EXPRESSION_DEPTH:
            raise JaxdistError(f"{path.name} redirects to itself, or too deeply; remove that line.")
        self.open_files.append(path.resolve())
        self.folder = self.folder if path.parent == self.scratch else path.parent
        in_comment = False
        for number, line in enumerate(self._read(path).split("\n"), 1):
            in_comment = in_comment or line.lstrip().startswith("/*")
            if in_comment or self.stopped:
                in_comment = "*/" not in line
                continue
            try:
                self._line(line)
            except DSSException as error:
                if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:  # the final solve allows more
                    raise JaxdistError(f"{path}, line {number}: {_message(error)}") from error
            except JaxdistError as error:
                if re.search(r", line \d+: ", str(error)):
                    raise
                raise type(error)(f"{path}, line {number}: {error}") from error
        self.open_files.pop()

    def _line(self, line: str) -> None:
        code = _BEFORE_COMMENT.match(line)
        line = code[0].strip() if code else ""
        first = _FIRST_WORD.match(line)
        if not line or first is None:
            return
        command = "" if first[2] else _complete(first[1], self.commands)
        rest = line[first.end() :]
        if command in ("redirect", "compile"):
            folder, target = self.folder, self._find(self._argument(rest), ".dss")
            self.run(target)
            stays = command == "redirect" or target.parent == self.scratch
            self.folder = folder if stays else target.parent
        elif command == "cd":
            self._change_folder(self._argument(rest))
        elif command in _COORDINATES:
            self._coordinates(command, rest)
        elif command == "quit":
            self.stopped = True
        elif command in _REFUSED:
            raise UnsupportedError(f"jaxdist does not run the command {first[1]}; remove it.")
        elif command in ("set", "solve"):
            if options := self._with_files(self._options(rest)).strip():
                self.engine.Text.Command = f"set {options}"
            if command == "solve" and not self._in_skipped_mode():
                self.engine.Text.Command = "solve"
        elif command == "distribute":
            self._distribute(rest)
        elif command in ("save", "export", "rephase", "alignfile", "cvrtloadshapes"):
            self.skipped_writer = first[1]
        elif command in _RUN or not command:
            self._refuse_libraries(line)
            with self.names.search_skipped_if_new(command, rest):
                self.engine.Text.Command = self._with_files(line)

    def _in_skipped_mode(self) -> bool:
        engine = self.engine
        return engine.NumCircuits > 0 and (
            engine.ActiveCircuit.Solution.ModeID.lower() in _SKIPPED_MODES
        )

    def _distribute(self, text: str) -> None:
        """Write the generators or loads to the scratch folder, where `Redirect` finds them."""
        from dss import DSSException

        given, position = {}, -1
        for name, value in _PARAMETER.findall(text):
            known = _complete(name, _DISTRIBUTE_PARAMETERS)
            position = _DISTRIBUTE_PARAMETERS.index(known) if known else position + 1
            given[_DISTRIBUTE_PARAMETERS[position % len(_DISTRIBUTE_PARAMETERS)]] = value
        as_loads = _unquoted(given.pop("what", "")).lower().startswith("l")
        name = self._argument(given.pop("file", "DistGenerators.dss"))
        target = self.scratch / f"distributed{len(os.listdir(self.scratch))}.dss"
        settings = " ".join(f"{key}={value}" for key, value in given.items())
        try:
            self.engine.Text.Command = f'distribute {settings} file="{target}"'
        except DSSException:
            self.skipped_writer = "Distribute"  # it matters only if its file is read
            return
        if as_loads:  # asked for loads, the engine would write to the user's working folder
            target.write_bytes(re.sub(rb"(?i)generator\.DG_", b"load.DL_", target.read_bytes()))
            self.written["distloads.dss"] = target
        self.written[_file_name(name)] = target

    def _options(self, text: str) -> str:
        def keep(setting: re.Match[str]) -> str:
            option = _complete(setting[1], self.options)
            if option == "datapath":
                self._change_folder(_unquoted(setting[2]))
            return "" if option in _DROPPED_OPTIONS or option == "datapath" else setting[0]

        return _SETTING.sub(keep, text)

    def _refuse_libraries(self, line: str) -> None:
        for name, value in _SETTING.findall(line) if _MAY_NAME_A_LIBRARY.search(line) else ():
            name = name.lower()
            named = any(
                len(name) > 4 and key.startswith(name)
                for key in ("usermodel", "shaftmodel", "dynadll")
            )
            if named and _unquoted(value).lower() not in ("", "none"):
                raise UnsupportedError(
                    f"{name}={value} loads a user library; that is not supported."
                )

    def _argument(self, text: str) -> str:
        text = re.sub(r"^\w+\s*=\s*", "", text.strip(" ,\t"))
        quoted = re.match(_VALUE, text) if text[:1] in ("'", '"', "(", "[", "{") else None
        name = _unquoted(quoted[0]) if quoted else text
        if "@" in name:  # a script variable, which the engine expands
            self.engine.Text.Command = f"var {name}"
            name = _unquoted(self.engine.Text.Result)
        return name

    def _change_folder(self, name: str) -> None:
        # Scripts often name a folder of the machine they were written on.
        found = _as_on_windows(self.folder, name)
        self.folder = found if found is not None and found.is_dir() else self.folder

    def _find(self, name: str, suffix: str = "") -> Path:
        candidates = (name, name + suffix, *name.split()[:1])
        for candidate in candidates:
            found = _as_on_windows(self.folder, candidate)
            if found is not None and found.is_file():
                return found
        written = {own.name.lower(): own for own in self.scratch.iterdir() if own.is_file()}
        for candidate in candidates:
            if found := (written | self.written).get(_file_name(candidate)):
                return found
        advice = "Correct the name, or put the file there."
        if self.skipped_writer:
            advice += (
                f" If `{self.skipped_writer}` writes it, run the script in OpenDSS once: "
                "jaxdist skips that command."
            )
        raise JaxdistError(f"there is no file {name!r} in {self.folder}. {advice}")

    def _with_files(self, line: str) -> str:
        def locate(match: re.Match[str]) -> str:
            source = self._find(self._argument(match[2]))
            binary = match[1].lower().startswith(("sng", "dbl"))
            return match[1] + self._staged(source, binary)

        return _FILE.sub(locate, line) if "file" in line.lower() else line

    def _staged(self, source: Path, binary: bool = False) -> str:
        """A copy under a plain name and in plain UTF-8, which the engine is sure to read."""
        copy = self.scratch / f"input{len(os.listdir(self.scratch))}{source.suffix[:5]}"
        copy.write_bytes(source.read_bytes() if binary else self._read(source).encode())
        return copy.name

    def _coordinates(self, command: str, rest: str) -> None:
        from dss import DSSException

        try:
            self.engine.Text.Command = f"{command} {self._staged(self._find(self._argument(rest)))}"
        except (JaxdistError, DSSException):
            return  # coordinates only serve plots, which fall back on a tree layout


def _file_name(name: str) -> str:
    return re.split(r"[\\/]", name)[-1].lower()


def _complete(word: str, known: list[str]) -> str:
    """The engine takes the first name that an abbreviation fits."""
    word = word.lower()
    return word if word in known else next((n for n in known if word and n.startswith(word)), "")


def _as_on_windows(folder: Path, name: str) -> Path | None:
    """The path with either kind of slash and in any letter case, if it exists."""
    path = Path(name.replace("\\", "/"))
    found = Path(path.anchor) if path.is_absolute() else folder
    for part in path.parts[path.is_absolute() :]:
        if not os.path.exists(found / part):
            siblings = sorted(os.listdir(found)) if os.path.isdir(found) else []
            alike = [sibling for sibling in siblings if sibling.lower() == part.lower()]
            if len(alike) > 1:
                raise JaxdistError(f"{name!r} could be {' or '.join(alike)}; rename one.")
            if not alike:
                return None
            part = alike[0]
        found /= part
    return found
