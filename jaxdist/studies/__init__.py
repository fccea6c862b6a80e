"""Comparisons of models, across feeders, topologies and time, and the papers' tables."""
