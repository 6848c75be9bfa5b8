"""How observations depend on the linear predictor, and the distributions of predictions."""
