"""Builders of exactly solved scenarios: the public names of `training.scenarios`."""

from jaxdist.training.scenarios import from_injections, high_load, normal, scaled, stream, uniform

__all__ = ["from_injections", "high_load", "normal", "scaled", "stream", "uniform"]
