"""One method of solving the power flow in each file."""
