"""Models of the true values behind readings: from a stated error, or from checked rows."""
