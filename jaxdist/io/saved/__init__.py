"""jaxdist's own versioned files."""
