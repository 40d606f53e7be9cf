"""Let the benchmarks import the package ``tests/designs``, as the tests do.

A script has only its own folder on the import path, and so do joblib's workers. Setting
``__path__`` makes this module a package whose submodules are the files of that other folder.
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parents[1] / "tests" / "designs")]
