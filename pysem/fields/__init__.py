"""Latent Gaussian fields on plain arrays, and the approximations for data that are not Gaussian given them."""
