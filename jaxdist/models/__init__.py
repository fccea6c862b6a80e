"""One model per file, and their base classes."""
