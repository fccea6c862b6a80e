"""Plots. Each function returns a matplotlib figure."""

from jaxdist.plot.capacity_map import capacity
from jaxdist.plot.feeders import distance, feeder, overview
from jaxdist.plot.results import comparison, hosting, topologies, tracking, volt_var
from jaxdist.plot.series import dispatch, time_series
from jaxdist.plot.voltages import profile

__all__ = [
    "capacity",
    "comparison",
    "dispatch",
    "distance",
    "feeder",
    "hosting",
    "overview",
    "profile",
    "time_series",
    "topologies",
    "tracking",
    "volt_var",
]
