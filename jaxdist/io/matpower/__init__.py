"""MATPOWER cases, and as much of MATLAB as they use."""
