"""Passes over rows, in NumPy or Dask, and the moments and coordinates that they give."""
