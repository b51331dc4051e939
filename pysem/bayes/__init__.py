"""Bayesian estimation: priors, the Gibbs sampler, and what is computed from its draws."""
