"""Markov chains of regimes, and the filter of a state space that switches among them."""
