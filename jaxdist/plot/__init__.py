"""Plots. Each function returns a matplotlib figure."""

from jaxdist.plot.feeders import capacity, distance, feeder, overview
from jaxdist.plot.results import (
    comparison,
    estimate,
    hosting,
    profile,
    topologies,
    tracking,
    volt_var,
)
from jaxdist.plot.series import dispatch, time_series

__all__ = [
    "capacity",
    "comparison",
    "dispatch",
    "distance",
    "estimate",
    "feeder",
    "hosting",
    "overview",
    "profile",
    "time_series",
    "topologies",
    "tracking",
    "volt_var",
]
