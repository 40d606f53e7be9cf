"""Checks of a fit's assumptions. Each returns a list of warnings, which may be empty."""
