"""What a model says about states and time: scores, forecasts, simulated data and dynamics."""
