"""One entry point for every source of networks."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdist.errors import JaxdistError, UnsupportedError, unknown
from jaxdist.io.files import PathLike, naming
from jaxdist.io.matpower.reader import read_matpower
from jaxdist.io.opendss.reader import SUFFIXES, read_opendss
from jaxdist.io.pandapower.files import read_pandapower_excel, read_pandapower_json, refuse_pickle
from jaxdist.io.pandapower.reader import from_pandapower
from jaxdist.io.saved.archive import open_archive
from jaxdist.io.saved.networks import decode_network
from jaxdist.network.balanced_data import BalancedData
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


_MATPOWER_READERS = {".m": read_matpower, ".mat": read_matpower}
_PANDAPOWER_READERS = {".json": read_pandapower_json, ".xlsx": read_pandapower_excel}
_PICKLES = (".p", ".pkl", ".pickle")


def load(
    source: "PathLike | Network | pandapowerNet",
    *,
    reactive_limits: bool | None = None,
    keep_unsupplied: bool = False,
) -> Network:
    """Read a network from a built-in name, a file or a pandapower net.

    Turn float64 on before loading: the network keeps the precision that JAX has at this call.

    Args:
        source: A name from `cases()`, a pandapower net, or a path. A path ends in `.m` or `.mat`
            (MATPOWER), `.dss` or `.txt` (OpenDSS), `.json` or `.xlsx` (pandapower) or `.npz`
            (saved by jaxdist). A `Network` is returned as it is.
        reactive_limits: Whether a generator of a MATPOWER case or a pandapower net lets its
            voltage go when it reaches a reactive limit. By default it does only if the net's
            `user_pf_options` set `enforce_q_lims`.
        keep_unsupplied: Whether the unsupplied sections of a pandapower net stay in the network at
            0 V, so that `switch` can restore them. By default they are left out. An OpenDSS
            feeder always has the engine's nodes; this adds those that only disabled ties reach.

    Returns:
        The network, per unit of its `base_mva`, with generation positive. Its `notes` say what
        the reader assumed or left out.

    Raises:
        JaxdistError: The source is missing or is not a valid network.
        UnsupportedError: The source holds something that jaxdist cannot represent.
    """
    if reactive_limits not in (None, True, False):
        raise JaxdistError(f"reactive_limits is {reactive_limits!r}; give True, False or None.")
    if isinstance(source, Network):
        return _as_it_is(source, reactive_limits)
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        return from_pandapower(source, "", reactive_limits, keep_unsupplied)
    if not isinstance(source, str | os.PathLike):
        raise JaxdistError(
            f"load takes a feeder's name, a path or a pandapower net, not {type(source).__name__}."
        )
    if isinstance(source, str) and source.lower() in cases():
        return _as_it_is(_read_saved(_BUILT_IN / f"{source.lower()}.npz"), reactive_limits)
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if not os.path.exists(path):
        if not path.suffix and len(path.parts) < 2:
            raise unknown("feeder", source, cases())
        raise JaxdistError(f"There is no file {path}.")
    if os.path.isdir(path):
        raise JaxdistError(f"{path} is a folder. Name the feeder's file, such as its Master.dss.")
    if suffix in _PICKLES:
        refuse_pickle(path)
    with naming(path):
        if suffix in _MATPOWER_READERS:
            return _MATPOWER_READERS[suffix](path, reactive_limits)
        if suffix in _PANDAPOWER_READERS:
            return _PANDAPOWER_READERS[suffix](path, reactive_limits, keep_unsupplied)
        if suffix in SUFFIXES:
            return _as_it_is(read_opendss(path, keep_unsupplied), reactive_limits)
        if suffix == ".npz":
            return _as_it_is(_read_saved(path), reactive_limits)
        endings = ", ".join([*_MATPOWER_READERS, *_PANDAPOWER_READERS, *SUFFIXES, ".npz"])
        raise JaxdistError(f"a feeder's file must end in {endings}.")


def _as_it_is(net: Network, reactive_limits: bool | None) -> Network:
    """A network that was not converted here, unless `reactive_limits` would change it."""
    data = net.grid.data
    if isinstance(data, BalancedData):
        settled = data.held is None or reactive_limits == (data.held_q is not None)
    else:
        settled = not reactive_limits
    if reactive_limits is None or settled:
        return net
    raise UnsupportedError(
        f"reactive_limits={reactive_limits} cannot change {net.name}. Give it when you load a "
        "MATPOWER case or a pandapower net, or leave it out."
    )
