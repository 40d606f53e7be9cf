"""Save one small model of each estimator, as users would. Models that are there are kept."""

import json
import pickle
import platform
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from cases import CASES, NAMES, frame

from sklearn_eiv._base.migration import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"
ROWS = pd.DataFrame([[1.0, 30, 0], [2.5, 60, 1]], columns=NAMES)


def outputs(model):
    """What a loaded model must still give."""
    if hasattr(model, "estimate_latent") and not hasattr(model, "predict"):
        table = model.summary().to_frame()
        rows = model.estimate_latent(ROWS).tolist()
        return {"terms": list(table.index), "summary": table.to_numpy(float).tolist(), "rows": rows}
    if not hasattr(model, "predict"):
        return {
            "terms": list(model.get_feature_names_out()),
            "rows": model.transform(ROWS).tolist(),
        }
    table = model.summary().to_frame()
    if model.n_features_in_ == 1:
        rows = ROWS[NAMES[:1]]
        found = {"summary": table.to_numpy(float), "predict": model.predict(rows, x_error_std=0.5)}
        if hasattr(model, "covariance_"):
            found["band"] = model.predict_interval(rows)
            found["interval"] = model.predict_interval(rows, kind="observation")
        return {"terms": list(table.index)} | {key: own.tolist() for key, own in found.items()}
    return {
        "terms": list(table.index),
        "summary": table.to_numpy(float).tolist(),
        "predict": model.predict(ROWS).tolist(),
        "predict with errors": model.predict(ROWS, x_error_std=[0.5, 0, 0]).tolist(),
    } | (
        {"interval": model.predict_interval(ROWS).tolist()}
        if hasattr(model, "predict_interval")
        else {}
    )


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    packages = "sklearn-eiv", "scikit-learn", "numpy", "scipy"
    note = {"versions": {"python": platform.python_version(), **{p: version(p) for p in packages}}}
    if (folder / "expected.json").exists():
        note = json.loads((folder / "expected.json").read_text())
    for name, case in CASES.items():
        if (stem := name.replace(" ", "_")) in note:
            continue
        X, y, errors = case.data()
        model = case.fit(frame(X), y, **errors)
        (folder / f"{stem}.pickle").write_bytes(pickle.dumps(model))
        note[stem] = outputs(model)
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in note.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")
