PYTHON ?= python3
PYTEST = -m pytest -q -n 2 --dist worksteal
# The test workers already use the cores.
ONE_THREAD = OMP_NUM_THREADS=1

.PHONY: demo test test-oldest lint doc benchmark accuracy clean
.PRECIOUS: .venv-%/ready

demo: .venv-plot/ready
	.venv-plot/bin/python examples/demo.py build/demo.png

test: .venv-test/ready
	$(ONE_THREAD) .venv-test/bin/python $(PYTEST)

test-oldest: .venv-oldest/ready
	$(ONE_THREAD) .venv-oldest/bin/python $(PYTEST)

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/python tools/check_layout.py

doc: .venv-doc/ready
	.venv-doc/bin/python -m sphinx -W --keep-going -b html doc doc/_build/html

benchmark: .venv-test/ready
	.venv-test/bin/python benchmarks/speed.py

accuracy: .venv-test/ready
	$(ONE_THREAD) .venv-test/bin/python benchmarks/coverage_table.py

clean:
	rm -rf .venv-* build dist doc/_build doc/auto_examples doc/generated

# Each environment holds the package with the extra of the same name.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	@touch $@

.venv-oldest/ready: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt \
		--editable ".[test]"
	@touch $@
