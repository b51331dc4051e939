"""Latent classes of subjects or of rows."""
