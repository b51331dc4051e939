"""Random effects on any likelihood: their population, the subjects' modes, and the integral over them."""
