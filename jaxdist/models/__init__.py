"""One linearization per file, over shared tree operators."""
