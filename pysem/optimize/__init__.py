"""Minimising an objective within bounds and constraints. Nothing here knows of models."""
