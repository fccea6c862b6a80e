"""Exact solvers, their derivatives, batching and sharding."""
