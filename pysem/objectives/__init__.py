"""What a fit minimises: the likelihood of a model with its data, and that with random effects integrated out."""
