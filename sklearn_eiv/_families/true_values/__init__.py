"""The true values of a raw table, for the wrappers and Denoiser."""
