"""Decisions and analyses on one feeder: dispatch, hosting capacity and time series."""
