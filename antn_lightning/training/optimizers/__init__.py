"""From residuals to an update: the settings, the gradient, the natural gradient and the rate."""
