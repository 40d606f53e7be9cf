from .estimator import Denoiser

__all__ = ["Denoiser"]
