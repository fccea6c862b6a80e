"""One entry point for every source of networks."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdist.errors import JaxdistError, unknown
from jaxdist.io.files import PathLike, naming
from jaxdist.io.matpower.reader import read_matpower
from jaxdist.io.opendss.reader import read_opendss
from jaxdist.io.pandapower.reader import from_pandapower, read_pandapower_json
from jaxdist.io.saved.archive import open_archive
from jaxdist.io.saved.networks import decode_network
from jaxdist.network.network import Network

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BUILT_IN = Path(__file__).parent / "feeders"


def cases() -> tuple[str, ...]:
    """List the built-in feeders.

    Returns:
        The names that `load` accepts in place of a path, such as "case33bw" and "ieee13".
    """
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


def load(source: "PathLike | Network | pandapowerNet") -> Network:
    """Read a network from a built-in name, a file or a pandapower net.

    Turn float64 on before loading: the network keeps the precision that JAX has at this call.

    Args:
        source: A name from `cases()`, a pandapower net, or a path. A path ends in `.m` or `.mat`
            (MATPOWER), `.dss` (OpenDSS), `.json` (pandapower) or `.npz` (saved by jaxdist).
            A `Network` is returned as it is.

    Returns:
        The network, per unit of its `base_mva`, with generation positive. Its `notes` say what
        the reader assumed or left out.

    Raises:
        JaxdistError: The source is missing or is not a valid network.
        UnsupportedError: The source holds something that jaxdist cannot represent.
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
