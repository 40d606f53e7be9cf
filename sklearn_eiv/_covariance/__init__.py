"""Covariances of estimates: the sandwich, its corrections, and the jackknife."""
