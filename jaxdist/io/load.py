"""One entry point for every source of networks."""

import os
from pathlib import Path
from typing import Any

from jaxdist.errors import JaxdistError, unknown
from jaxdist.io.files import naming
from jaxdist.io.matpower.reader import read_matpower
from jaxdist.io.opendss.reader import read_opendss
from jaxdist.io.pandapower.reader import from_pandapower, read_pandapower_json
from jaxdist.io.saved.archive import open_archive
from jaxdist.io.saved.networks import decode_network
from jaxdist.network.network import Network

_BUILT_IN = Path(__file__).parent / "feeders"


def cases() -> tuple[str, ...]:
    """The names of the built-in feeders."""
    found = (path.stem for path in _BUILT_IN.glob("*.npz"))
    return tuple(
        sorted(found, key=lambda name: (name[0], int("0" + "".join(filter(str.isdigit, name)))))
    )


def _read_saved(path: Path) -> Network:
    with open_archive(path) as (header, arrays):
        if header["network"] is None:
            raise JaxdistError("it holds a model with no network.")
        return decode_network(header["network"], arrays)


_READERS = {
    ".m": read_matpower,
    ".mat": read_matpower,
    ".dss": read_opendss,
    ".json": read_pandapower_json,
    ".npz": _read_saved,
}


def load(source: Any) -> Network:
    """A network from a built-in name, a path, or a pandapower net.

    A path ends in `.m` or `.mat` (MATPOWER), `.dss` (OpenDSS), `.json` (pandapower) or `.npz`
    (saved by jaxdist).
    """
    if isinstance(source, Network):
        return source
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        return from_pandapower(source)
    if not isinstance(source, str | os.PathLike):
        raise JaxdistError(
            f"load takes a feeder's name, a path or a pandapower net, not {type(source).__name__}."
        )
    if isinstance(source, str) and source.lower() in cases():
        return _read_saved(_BUILT_IN / f"{source.lower()}.npz")
    path = Path(source).expanduser()
    reader = _READERS.get(path.suffix.lower())
    if not os.path.exists(path):
        if not path.suffix and len(path.parts) < 2:
            raise unknown("feeder", source, cases())
        raise JaxdistError(f"There is no file {path}.")
    if os.path.isdir(path):
        raise JaxdistError(f"{path} is a folder. Name the feeder's file, such as its Master.dss.")
    if reader is None:
        raise JaxdistError(f"{path}: a feeder's file must end in {', '.join(_READERS)}.")
    with naming(path):
        return reader(path)
