"""Five shapes of true x, and the root mean squared error to reach on the slope of each."""

from sklearn_eiv.datasets import make_additive

TARGETS = {
    "exponential": 0.070,
    "lognormal": 0.070,
    "uniform": 0.078,
    "bimodal": 0.068,
    "t3": 0.105,
}


def draw(latent, random_state, n=1000):
    return make_additive(
        n, x_error_variance=0.36, residual_variance=0.36, latent=latent, random_state=random_state
    )
