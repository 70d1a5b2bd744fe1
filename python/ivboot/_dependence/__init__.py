"""How the errors of different rows depend on each other. Each covariance is one class."""
