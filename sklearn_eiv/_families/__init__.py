"""What related estimators share: their records, their base classes and steps of their fits."""
