"""
Engel's households, with nothing known of the errors
====================================================

Spiegelman's own example is spending against an income that is misreported. These are Engel's 235
Belgian households, as statsmodels ships them.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

from sklearn_eiv import CharacteristicFunctionSlope
from sklearn_eiv.inspection import ContrastDisplay, FitDisplay, ResidualDisplay

table = sm.datasets.engel.load_pandas().data
logs = np.log(table).add_prefix("log ")
# The summaries repeat any warnings.
with warnings.catch_warnings(action="ignore", category=UserWarning):
    raw = CharacteristicFunctionSlope().fit(table[["income"]], table["foodexp"])
    model = CharacteristicFunctionSlope().fit(logs[["log income"]], logs["log foodexp"])
print(raw.summary(), model.summary(), sep="\n\n")

# %%
# The method needs errors that are independent of true income. In francs the residuals fan out, so
# that fails, though 235 rows are too few for the lack-of-fit test to see it. Do not trust the first
# summary. In logs the spread is even, but log income is close to normal, so the slope is not
# identified. The estimator says so, and gives the bounds: an elasticity from 0.81 to 1.02.

_, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
ResidualDisplay.from_estimator(raw, table[["income"]], table["foodexp"], ax=axes[0, 0])
ResidualDisplay.from_estimator(model, logs[["log income"]], logs["log foodexp"], ax=axes[0, 1])
FitDisplay.from_estimator(model, logs[["log income"]], logs["log foodexp"], ax=axes[1, 0])
ContrastDisplay.from_estimator(model, ax=axes[1, 1])
titles = [
    "In francs the residuals fan out",
    "In logs they are even",
    "So the fit is in logs",
    "But the data only bound the slope",
]
for ax, title in zip(axes.flat, titles, strict=True):
    ax.set_title(title)
plt.show()
