"""Model text in the manner of lavaan, and lists of paths, as ordinary parts."""
