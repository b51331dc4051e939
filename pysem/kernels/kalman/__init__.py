"""The Kalman filter and smoother, and the likelihood of a panel of series."""
