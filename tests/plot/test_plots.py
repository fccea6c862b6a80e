import io

import numpy as np
import pytest
from matplotlib import pyplot

import jaxdist as jd


@pytest.mark.quick
def test_names_stay_text():
    buses = [r"$\nonsense{$", "_b", "$x$"]
    net = jd.from_arrays(buses[:2], buses[1:], 0.01, 0.01, -0.1, buses=buses, name="$^$")
    for figure in (jd.plot.feeder(net), jd.plot.profile(net, {r"_$\mine$": jd.LinDistFlow(net)})):
        with pyplot.rc_context({"svg.fonttype": "none"}):
            figure.savefig(drawing := io.StringIO(), format="svg")
        assert ">$x$<" in drawing.getvalue()
    assert r"_$\mine$" in drawing.getvalue()


def test_the_feeder_is_drawn_at_its_coordinates_or_as_a_tree(feeder):
    for name, buses in (("ieee13", 16), ("case33bw", 33)):
        net = feeder(name)
        dots = jd.plot.feeder(net).axes[0].collections[1]
        assert len(np.unique(dots.get_offsets(), axis=0)) == buses
        assert dots.get_array().min() == jd.solve(net).vm.min()
    pyplot.close("all")
