import jax
import numpy as np
import pytest

import jaxdist as jd
from tests.helpers import CASES
from tests.io.test_opendss import assert_matches
from tests.references import opendss

# Table V of Taheri, Gupta and Molzahn: the lines opened, and each choice of ties to close.
# Its (10, 26; 34, 35) and (4, 10, 26; 33, 34, 35) cut off buses 27 to 33: 35 stands for 37 there.
TABLE_V = {
    (): [()],
    (4,): [(33,), (35,), (37,)],
    (10,): [(34,), (35,), (36,)],
    (26,): [(36,), (37,)],
    (4, 10): [(33, 34), (33, 35), (33, 36), (34, 35), (34, 37), (35, 36), (35, 37), (36, 37)],
    (4, 26): [(33, 36), (33, 37), (35, 36), (35, 37), (36, 37)],
    (10, 26): [(34, 37), (34, 36), (35, 36), (35, 37), (36, 37)],
    (4, 10, 26): [
        (33, 34, 37), (33, 34, 36), (33, 35, 36), (33, 35, 37),
        (33, 36, 37), (34, 35, 36), (34, 35, 37), (34, 36, 37),
    ],
}  # fmt: skip
TIES = {33, 34, 35, 36, 37}


def test_case33bw_has_the_configurations_of_the_paper(feeder):
    found = jd.radial_configurations(feeder("case33bw"), [4, 10, 26, *TIES])
    ours = {frozenset(map(int, net.open_lines)) for net in found}
    printed = {frozenset({*o} | TIES - {*c}) for o, choices in TABLE_V.items() for c in choices}
    assert len(found) == 35
    assert ours == printed
    with pytest.raises(jd.JaxdistError, match="bus 27, 28, 29, 30, 31, 32, 33 to a source"):
        feeder("case33bw").switch(open=[10, 26], close=[34, 35])


def test_multiphase_configurations_keep_every_phase_supplied(feeder):
    found = jd.radial_configurations(feeder("ieee123"), ["sw3", "sw4", "sw7", "sw8"])
    # The single-phase tie sw8 cannot feed the three phases behind sw4.
    assert [set(net.open_lines) for net in found] == [
        {"line.sw7", "line.sw8"},
        {"line.sw3", "line.sw8"},
        {"line.sw4", "line.sw8"},
    ]
    assert all(np.min(jd.solve(net).vm) > 0.8 for net in found)


def test_switching_mistakes(feeder):
    net = feeder("case33bw")
    assert not net.switch(close=33).is_radial
    with pytest.raises(jd.JaxdistError, match="bus 18 to a source"):
        net.switch(open="17")
    with pytest.raises(jd.JaxdistError, match="Unknown line '38'"):
        net.switch(close=[38])
    with pytest.raises(jd.JaxdistError, match="both"):
        net.switch(open=[4], close=[4])
    with pytest.raises(jd.JaxdistError, match="node 611.3"):
        feeder("ieee13").switch(open="684611")
    with pytest.raises(jd.JaxdistError, match="fewer switches"):
        jd.radial_configurations(net, range(1, 30))


def test_a_tie_of_one_phase_leaves_the_others_open(feeder, feeders):
    with pytest.raises(jd.JaxdistError, match="node 91.2, 91.3, .* pass deenergize=True"):
        feeder("ieee123").switch(open=["l90"], close=["sw8"])
    path = feeders / "opendss/123Bus/IEEE123Switches.dss"
    net = jd.load(path).switch(open=["l90"], close=["sw8"], deenergize=True)
    commands = ["open line.l90 1", "open line.l90 2", "close line.sw8 1", "close line.sw8 2"]
    assert_matches(net, opendss(path), [1], commands)
    assert [load.name for load in net.lost_devices] == ["load.s92c", "load.s95b", "load.s96b"]


@pytest.mark.parametrize("float64", [True, False])
def test_a_partly_open_line_still_supplies_its_other_phases(float64):
    with jax.enable_x64(float64):
        net = jd.load(CASES / "opendss/outage_of_half_open_line.dss")
        assert net.closed.tolist() == [True] * 4 + [False, True]
        with pytest.raises(jd.JaxdistError, match="node b2.1, b2.3 to a source"):
            net.switch(open="b")
        for before in (net, net.switch(close="b")):
            out = before.switch(open="b", deenergize=True)
            assert out.dead_nodes == ("b2.1", "b2.2", "b2.3") and not out.closed[3:].any()
