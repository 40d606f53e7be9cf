"""What estimators share: the fitted record, saving, inference and prediction."""
