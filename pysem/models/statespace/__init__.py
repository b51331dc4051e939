"""Linear state spaces, in discrete and in continuous time."""
