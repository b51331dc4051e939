"""How well an SEM fits: its moments beside the sample's, its chi-square, and the indices."""
