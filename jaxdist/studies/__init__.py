"""Applications built on the solver and the models."""
