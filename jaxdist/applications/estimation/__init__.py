"""Correcting a feeder's records from its meters."""
