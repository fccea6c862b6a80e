import io
import re

import numpy as np
import pandas as pd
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


@pytest.mark.parametrize(("name", "buses"), [("ieee13", 16), ("case33bw", 33), ("ieee37", 39)])
def test_the_map_shows_every_bus_and_the_extremes_and_hides_no_label(name, buses, feeder):
    net = feeder(name)
    vm = np.asarray(jd.solve(net).vm)
    axes = jd.plot.feeder(net, vm).axes[0]
    dots = axes.collections[1:]
    assert len(np.unique(np.vstack([each.get_offsets() for each in dots]), axis=0)) == buses
    assert (dots[0].norm.vmin, dots[0].norm.vmax) == pytest.approx((vm.min(), vm.max()))
    low = {node.partition(".")[0] for node in np.array(net.nodes)[vm < 0.95]}
    outside = f"{len(low)} buses below 0.95" if low else "1 bus above 1.05"
    assert outside in [text.get_text() for text in axes.get_legend().get_texts()]
    boxes = [label.get_window_extent() for label in axes.texts]
    assert len(boxes) == buses and all(box.count_overlaps(boxes) == 1 for box in boxes)
    pyplot.close("all")


def test_the_distance_is_in_km_where_the_file_gives_lengths(feeder):
    axes = jd.plot.distance(feeder("controls")).axes[0]
    assert axes.get_xlabel().endswith("(km)") and axes.dataLim.x1 == pytest.approx(12)
    assert "phase 2" in [text.get_text() for text in axes.get_legend().get_texts()]
    pyplot.close("all")


def test_the_map_shows_overloads_and_both_extremes_of_a_bus(feeder):
    net = feeder("street")
    axes = jd.plot.feeder(net, jd.solve(net, 6 * net.p, 6 * net.q)).axes[0]
    assert re.search(r"\d overloaded, up to 12\d% in transformer.tx", str(axes.get_legend().texts))
    vm = np.ones(len(net.nodes))
    vm[-3:] = 1.04, 0.965, 1.0
    colours = [c.get_array() for c in jd.plot.feeder(net, vm).axes[0].collections[1:]]
    assert colours[0].min() == 0.965 and colours[1].tolist() == [1.04]


def test_a_substation_does_not_flatten_the_capacity_map(feeder):
    table = pd.DataFrame({"kw": [90_000, 900, 700, 500, 400], "limit": "voltage"}, list("23456"))
    norm = jd.plot.capacity(feeder("case33bw"), table).axes[0].collections[1].norm
    assert (norm.vmin, norm.vmax) == pytest.approx((400, 900), rel=0.01)
