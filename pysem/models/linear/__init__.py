"""What all models with linear Gaussian states share, SEMs included."""
