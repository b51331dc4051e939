"""Text and HTML for models and results. Every name that a user gave is escaped."""
