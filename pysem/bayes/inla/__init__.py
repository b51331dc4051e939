"""Integrated nested Laplace approximation (Rue, Martino and Chopin 2009), on exact state equations."""
