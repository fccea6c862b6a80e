"""Optimal set-points for inverters, and models judged by them."""
