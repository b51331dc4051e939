"""State spaces over the areas of a map."""
