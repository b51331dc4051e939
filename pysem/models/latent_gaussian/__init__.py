"""State spaces with columns that are not Gaussian."""
