"""Builders of exactly solved scenarios: the public names of those in `training`."""

from jaxdist.training.der import der
from jaxdist.training.scenarios import from_injections, high_load, normal, scaled, stream, uniform

__all__ = ["der", "from_injections", "high_load", "normal", "scaled", "stream", "uniform"]
