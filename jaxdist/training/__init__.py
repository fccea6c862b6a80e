"""Scenarios, losses, optimizers, fitting and evaluation."""
