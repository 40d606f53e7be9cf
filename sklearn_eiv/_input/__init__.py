"""Turns what users hand over into float64 arrays, or a clear error."""
