"""An SEM as a model of sample statistics, for least squares and for robust tests."""
