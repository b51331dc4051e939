"""Finding the maximum of the likelihood, and judging what was found."""
