"""Decisions and analyses on one feeder: convex programs, hosting capacity and time series."""
