"""What all estimators share: base classes, the fitted record, saving and migration."""
