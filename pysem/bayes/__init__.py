"""Bayesian estimation: priors, the samplers, INLA, and what is computed from a posterior."""
