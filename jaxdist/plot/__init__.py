"""Plots. Each function returns a matplotlib figure."""

from jaxdist.plot.results import comparison, hosting, topologies, tracking, volt_var
from jaxdist.plot.voltages import feeder, profile

__all__ = ["comparison", "feeder", "hosting", "profile", "topologies", "tracking", "volt_var"]
