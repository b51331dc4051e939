"""Frequentist inference from a fitted model: intervals, tests, fit indices and resampling."""
