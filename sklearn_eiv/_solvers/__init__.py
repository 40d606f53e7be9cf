"""Numerical methods that several estimators share. Arrays go in, and results come out."""
