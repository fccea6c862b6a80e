"""Data sets, and the estimators that models share."""
