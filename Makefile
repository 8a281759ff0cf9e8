# make demo       run the bundled "paper" scenario into results/paper
# make test       run the tests
# make slow       run the long checks
# make notebooks  execute the notebooks
# make lint       check style, types and the layers of imports
# make docs       build the manual into site/
# make figures    measure every figure of the README and the manual again
#
# Each installs what it needs into .venv. PYTHON=python3.12 picks the interpreter that creates
# it, and CONSTRAINTS=constraints.txt picks the package versions that CI tests.

VENV ?= .venv
CONSTRAINTS ?=

ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif

# A stamp's name records the constraints file, so that choosing one installs again.
STAMP := $(VENV)/installed$(if $(CONSTRAINTS),-$(notdir $(CONSTRAINTS)))
TOO_OLD := cosim needs Python 3.11 or newer. Name one, as in: make demo PYTHON=python3.12

.PHONY: demo test slow notebooks lint docs figures

demo: $(STAMP)-core
	"$(BIN)/cosim" run paper -o results/paper --overwrite

test slow notebooks figures: export OPENBLAS_NUM_THREADS = 1
test slow notebooks figures: export OMP_NUM_THREADS = 1
test slow notebooks figures: export MKL_NUM_THREADS = 1
test: $(STAMP)-test
	"$(BIN)/python" -m pytest -n 2 -m "not notebooks and not slow"

slow: $(STAMP)-figures
	"$(BIN)/python" -m pytest -n 2 -m slow

notebooks: $(STAMP)-test
	"$(BIN)/python" -m pytest -n 2 -m notebooks

lint: $(STAMP)-dev
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/lint-imports" --no-cache

docs: $(STAMP)-docs
	"$(BIN)/python" -m mkdocs build --strict

figures: $(STAMP)-figures
	"$(BIN)/python" benchmarks/figures.py

$(VENV)/created:
	@"$(PYTHON)" -c "import sys; sys.exit('$(TOO_OLD)' if sys.version_info < (3, 11) else 0)"
	"$(PYTHON)" -m venv "$(VENV)"
	@echo done > "$@"

$(STAMP)-core: EXTRAS =
$(STAMP)-test: EXTRAS = [test]
$(STAMP)-dev: EXTRAS = [dev]
$(STAMP)-docs: EXTRAS = [docs]
$(STAMP)-figures: EXTRAS = [figures]
$(addprefix $(STAMP)-,core test dev docs figures): pyproject.toml $(CONSTRAINTS) $(VENV)/created
	"$(BIN)/python" -m pip install $(if $(CONSTRAINTS),-c "$(CONSTRAINTS)") -e ".$(EXTRAS)"
	@echo done > "$@"
