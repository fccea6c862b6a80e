"""The exact solvers and their derivatives."""
