"""What logistic and Poisson fits share, whether their error is stated or checked."""
