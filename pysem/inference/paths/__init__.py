"""What is reported path by path, for a fit and a posterior alike: standardised effects, R-squared and networks."""
