"""OpenDSS circuits, read through the engine."""
