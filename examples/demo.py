"""Run three examples of the gallery, and draw them in one picture: ``make demo``."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

HERE, output = Path(__file__).parent, Path(sys.argv[1])
SCRIPTS = {
    "Real self-reports, of which some were checked": "1_pipelines/plot_0_self_reports.py",
    "A pipeline on noisy rows": "1_pipelines/plot_1_problem_and_cure.py",
    "A table that was masked for privacy": "2_coefficients/plot_3_masked_diabetes.py",
}
output.parent.mkdir(parents=True, exist_ok=True)
pictures, results = [], []
for title, script in SCRIPTS.items():
    print(f"\n{title}\n{'=' * len(title)}")
    sys.argv = [script, str(output)]
    results.append(runpy.run_path(str(HERE / script)))
    pictures.append(plt.imread(output))
plt.imsave(output, np.vstack(pictures))
print(f"\nAll are drawn in {output}")
