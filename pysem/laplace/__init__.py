"""Laplace's method and expectation propagation, on any latent Gaussian field."""
