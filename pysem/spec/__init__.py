"""The immutable parts of a model, and how their names resolve into one graph over one table of parameters."""
