"""Regimes that follow a Markov chain over the rows of a series."""
