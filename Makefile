PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Packages are installed uncompiled, which is quicker, so what gets imported must be cached.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs notebooks bench bench-quick gpu-check

demo: $(VENV)/.all
	$(BIN)/kron-gp demo

# A worker for each core leaves none for the threads of BLAS, or of the programs that tests start.
test test-all: export OMP_NUM_THREADS := 1

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not long"

test-all: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

notebooks: $(VENV)/.dev
	$(BIN)/python docs/site/notebooks.py

BENCHMARKS := colorado maps gaps kalman batches curves chicago laplace gibbs gpfa fill tables speed tenfold distributed

bench: $(VENV)/.benchmarks
	@status=0; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py $(FLAGS) || status=1; done; \
		$(BIN)/python benchmarks/results.py; exit $$status

bench-quick:
	$(MAKE) bench FLAGS="--quick $(FLAGS)"

gpu-check: $(VENV)/.dev
	@$(BIN)/python -c "import torch, sys; sys.exit(not torch.cuda.is_available() and 'torch finds no CUDA device.')"
	@status=0; $(BIN)/pytest -q -k cuda || status=1; $(BIN)/python benchmarks/gpu.py $(FLAGS) || status=1; exit $$status

# torch goes first, so that a build already chosen for this machine is the one the rest resolves against.
$(VENV)/.%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -c constraints.txt "$$(grep '^torch==' constraints.txt)"
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[$*]"
	touch $@
