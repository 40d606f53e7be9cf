"""Paired readings of two methods of measurement, and a calibration curve."""

import numpy as np


def readings(rng, n, errors=(0.05, 0.05), proportional=True, line=(0, 1), span=(1, 50)):
    true = rng.uniform(*span, n)
    both = np.array([true, line[0] + line[1] * true])
    x, y = rng.normal(both, np.c_[list(errors)] * (np.abs(both) if proportional else 1))
    return x[:, None], y


def saturating(x, top, half):
    return top * x / (half + x)
