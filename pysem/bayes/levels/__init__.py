"""Sampling a hierarchy: NUTS for the population, in turn with a step for every subject."""
