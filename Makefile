# `make demo` and `make test` set up all that they need, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
SYSTEM := libopenmpi-dev openmpi-bin libfftw3-dev libfftw3-mpi-dev libpetsc-real-dev pkg-config

.PHONY: demo figures gpu check test lowest lint system

demo: .venv/base
	$(BIN)/python examples/shallow_water.py $(ARGS)

# Every table and picture of the manual, or those in ONLY. It takes hours, and needs gfortran.
figures: .venv/rivals
	$(BIN)/python benchmarks/figures.py $(ONLY) $(if $(RESUME),--resume)

# The tests of devices, and then the table of a GPU's times. It needs neither MPI nor Dedalus.
gpu: .venv/base
	$(PIP) install --quiet -c constraints.txt pytest hypothesis
	$(BIN)/pytest tests/test_device.py tests/test_entry_points_on_a_device.py -k "not dedalus"
	$(BIN)/python benchmarks/figures.py gpu

# Lint, types and the quick tests: under 2 minutes.
check: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# The MPI tests run by themselves: ranks that wait for each other crawl on busy cores.
test: lint .venv/petsc
	$(BIN)/pytest -n 2 --dist worksteal --ignore tests/parallel/test_mpi.py
	$(BIN)/pytest tests/parallel/test_mpi.py

# mypy and import-linter do not follow an editable install's folder mapping, so they check an installed copy.
lint: .venv/full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(PIP) install --quiet --no-deps --no-build-isolation --target build/typed .
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p hybridflow
	cd build/typed && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache

# The quick tests, with the oldest version of each dependency that we allow.
# Optimised, an old mpi4py takes ten minutes to compile.
lowest: | system
	$(PYTHON) -m venv --clear build-lowest
	$(PYTHON) -c "import re; print(*(f'{n}=={v}' for n, v in set(re.findall(r'\"([\w-]+)>=([\d.]+)', \
		open('pyproject.toml').read())) if n != 'setuptools'), sep='\n')" > build-lowest/pins.txt
	CC=mpicc CFLAGS="-O0 -g0" build-lowest/bin/pip install -c build-lowest/pins.txt ".[dedalus,raster]" \
		h5netcdf hypothesis pytest
	build-lowest/bin/pytest -m "not slow"

.venv/base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) install -c constraints.txt torch "setuptools>=70.1"
	$(PIP) install -c constraints.txt -e .
	touch $@

.venv/full: .venv/base | system
	@echo "Installing Dedalus (GPL-3.0), mpi4py and the development tools into .venv"
	CC=mpicc $(PIP) install -c constraints.txt -e ".[dedalus,py-pde,raster,dev]"
	touch $@

# petsc4py must have the version of the system's PETSc. Older ones need an older setuptools.
.venv/petsc: .venv/full | system
	$(PYTHON) -m venv --clear .venv/building
	.venv/building/bin/pip install --quiet "setuptools<70" wheel cython numpy
	PETSC_DIR=$${PETSC_DIR:-/usr/lib/petsc} CFLAGS="-O0 -g0" .venv/building/bin/pip wheel --no-deps \
		--no-build-isolation -w .venv/building petsc4py==$$(pkg-config --modversion PETSc)
	$(PIP) install --no-deps .venv/building/petsc4py-*.whl
	touch $@

.venv/rivals: .venv/petsc
	$(PIP) install -c constraints.txt -e ".[benchmarks]"
	touch $@

system:
	@if ! command -v mpiexec >/dev/null || ! pkg-config --exists PETSc || \
	    ! echo '#include <fftw3-mpi.h>' | mpicc -E -x c - >/dev/null 2>&1; then \
	  if ! command -v apt-get >/dev/null; then \
	    echo "Install an MPI, and FFTW and PETSc for it, then run this again: see docs/install.md"; \
	    exit 1; \
	  fi; \
	  echo "Installing MPI, FFTW and PETSc with apt-get: $(SYSTEM)"; \
	  sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); \
	  $$sudo apt-get update -qq && \
	  $$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(SYSTEM); \
	fi
