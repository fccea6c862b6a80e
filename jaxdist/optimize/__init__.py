"""TNC, SQP and its quadratic programs, and Anderson's method."""
