"""Scenarios in chunks, devices, schedules, precision, and what is compiled when."""
