"""Measures, echo paths, noise models and calls whose echo is known."""
