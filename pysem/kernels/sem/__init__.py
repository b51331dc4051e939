"""The likelihood of independent normal rows with missing cells."""
