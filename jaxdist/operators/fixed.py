"""The arrays of a model that are not its parameters."""

import equinox as eqx


class Fixed(eqx.Module):
    """Data that a model derives from its network. `fit` leaves it alone."""
