PYTHON ?= python3
TAG := $(shell $(PYTHON) -c "import sys; print(sys.implementation.cache_tag)")

# One environment for each set of extras and each interpreter.
DEMO := .venv/demo-$(TAG)
TEST := .venv/test-$(TAG)
BENCH := .venv/bench-$(TAG)
GPU := .venv/gpu-counts-$(TAG)
BENCHMARK ?= aadqn_paper

.PHONY: demo test test-slow test-optimised lint types bench gpu-counts clean

demo: $(DEMO)/ready
	$(DEMO)/bin/python examples/demo.py

# The tests start many interpreters, which would each compile JAX's source if they could not keep it.
PYTEST := PYTHONDONTWRITEBYTECODE= $(TEST)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

test: $(TEST)/ready
	$(PYTEST) -m quick

test-slow: $(TEST)/ready
	$(PYTEST) -m "not quick" --ignore tests/test_random_programs.py $(ARGS)

# The other tiers turn XLA's optimisations off to save time. These tests run on the code that users get.
test-optimised: $(TEST)/ready
	XLA_FLAGS= $(PYTEST) tests/test_codegen.py tests/test_random_programs.py

lint: $(TEST)/ready
	$(TEST)/bin/ruff check .
	$(TEST)/bin/ruff format --check .

types: $(TEST)/ready
	$(TEST)/bin/mypy

bench: $(BENCH)/ready
	$(BENCH)/bin/python -m benchmarks.$(BENCHMARK) $(ARGS)

gpu-counts: $(GPU)/ready
	$(GPU)/bin/python -m benchmarks.gpu_counts $(ARGS)

clean:
	rm -rf .venv

$(DEMO)/ready: EXTRAS := demo
$(TEST)/ready: EXTRAS := test,lint
$(BENCH)/ready: EXTRAS := bench
$(GPU)/ready: EXTRAS := gpu-counts

.venv/%/ready: pyproject.toml
	@$(PYTHON) -c "import sys; sys.exit('jaxdqn needs Python 3.11 or later: pass PYTHON=...' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@
