"""The wrappers' correction from gold values, which starts in ``fitting.py``."""
