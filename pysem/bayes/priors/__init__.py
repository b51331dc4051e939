"""The user's priors and the default ones, as densities on the parameters."""
