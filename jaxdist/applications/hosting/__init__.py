"""Hosting capacity, of several sites together or of each bus alone."""
