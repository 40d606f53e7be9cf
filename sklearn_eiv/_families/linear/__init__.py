"""What regressors share whose mean is linear in their terms."""
