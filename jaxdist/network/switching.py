"""The radial configurations of a set of switches."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.linalg.tree import components
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, branch_ends, node_buses


def radial_configurations(net: Network, switches: Iterable[object]) -> list[Network]:
    """Find every setting of some switches that is radial and supplies all buses.

    Args:
        net: The network. Its other lines stay as they are.
        switches: The names of up to 19 of `net.lines`, each of which may be open or closed.

    Returns:
        One network for each setting; its `open_lines` tell which. Those that take the fewest
        switching operations from `net` come first.
    """
    lines = list(dict.fromkeys(net.labels.elements[net.line_index(s)] for s in as_list(switches)))
    if 2 ** len(lines) > limits.SWITCH_COMBINATIONS:
        raise JaxdistError(
            f"{len(lines)} switches have {2 ** len(lines):,} states; the limit is "
            f"{limits.SWITCH_COMBINATIONS:,}. Name fewer switches."
        )
    bus = np.unique(node_buses(net), return_inverse=True)[1]
    bus[np.isin(bus, bus[list(net.labels.sources)])] = source = bus[net.labels.sources[0]]
    ends, closed = branch_ends(net)
    wired = (ends < len(bus)).all(axis=0)
    ends, closed = bus[ends[:, wired]], closed[wired]
    owner = np.array(branch_elements(net))[wired]
    zone = components(len(bus), *ends[:, closed & ~np.isin(owner, lines)])
    present = components(len(bus), *ends[:, closed])
    needed = set(zone[present == present[source]].tolist())
    links = [zone[ends[:, np.argmax(owner == line)]].tolist() for line in lines]

    def forests(index: int, group: dict[int, int]) -> Iterator[list[str]]:
        if index == len(lines):
            if len({group[z] for z in needed}) == 1:
                yield []
            return
        yield from forests(index + 1, group)
        first, second = (group[z] for z in links[index])
        if first != second:
            joined = {z: first if g == second else g for z, g in group.items()}
            yield from ([lines[index], *rest] for rest in forests(index + 1, joined))

    closed_now = set(lines) - set(net.open_lines)
    choices = list(forests(0, {z: z for z in needed.union(*links)}))
    choices.sort(
        key=lambda c: (
            len(closed_now ^ set(c)),
            [lines.index(s) for s in lines if s in closed_now ^ set(c)],
        )
    )
    found = []
    for choice in choices:
        try:
            candidate = net.switch(open=set(lines) - set(choice), close=choice)
        except JaxdistError:
            continue  # a tie with fewer phases than the buses that it would feed
        found += [candidate] if candidate.is_radial else []
    return found
