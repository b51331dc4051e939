"""Maximum likelihood for a population in levels."""
