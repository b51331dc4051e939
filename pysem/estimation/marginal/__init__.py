"""The search of a likelihood whose random effects are integrated out by quadrature."""
