PYTHON ?= python3
VENV = .venv/bin
CLUSTER = .venv-cluster/bin

# `make cluster` builds h5py with this compiler against the parallel HDF5 in HDF5_DIR, or, without
# that variable, the one that pkg-config knows. See docs/clusters.md.
MPICC ?= mpicc
HDF5_PKGCONFIG_NAME ?= $(shell for name in hdf5-openmpi hdf5-mpich hdf5; do \
	pkg-config --exists $$name 2>/dev/null && echo $$name && break; done)
HDF5 = $(if $(HDF5_DIR),HDF5_DIR="$(HDF5_DIR)",HDF5_PKGCONFIG_NAME="$(HDF5_PKGCONFIG_NAME)")

export PIP_DISABLE_PIP_VERSION_CHECK = 1

.PHONY: demo test test-slow lint paper benchmark venv cluster

demo: venv
	$(VENV)/mpirun -n 2 $(VENV)/python -m dmet_mpi inputs/hubbard_half.toml --overwrite

test: venv
	$(VENV)/python -m pytest -n 2 --dist worksteal

test-slow: venv
	$(VENV)/python -m pytest -m "thorough or slow"

lint: venv
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	$(VENV)/mypy

paper: venv
	$(VENV)/python -m studies

benchmark: venv
	$(VENV)/python -m benchmarks

venv: .venv/complete
cluster: .venv-cluster/complete

NEW_VENV = @$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"Python 3.11 or newer is needed. Name one, as in: make PYTHON=python3.12")' && \
	$(PYTHON) -m venv $(@D)

.venv/complete: pyproject.toml
	$(NEW_VENV)
	$(VENV)/python -m pip install --quiet --only-binary :all: --no-binary geometric --editable ".[mpich,test,dev]"
	@touch $@

# h5py is built without isolation, or pip would compile an old mpi4py for it. It only passes arrays
# on to HDF5, so compiling it without optimisation saves minutes and costs nothing.
.venv-cluster/complete: pyproject.toml
	@command -v $(MPICC) >/dev/null || { echo "There is no $(MPICC): load an MPI module."; exit 1; }
	@test -n "$(HDF5_DIR)$(HDF5_PKGCONFIG_NAME)" || \
	{ echo "No HDF5 was found: load a parallel HDF5 module, or set HDF5_DIR."; exit 1; }
	$(NEW_VENV)
	$(CLUSTER)/python -m pip install --quiet --editable ".[test]" "setuptools>=77" wheel cython pkgconfig
	CC="$(MPICC)" HDF5_MPI=ON $(HDF5) CFLAGS="-O0 -g0" $(CLUSTER)/python -m pip install --quiet \
		--force-reinstall --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py
	$(CLUSTER)/python -c 'import h5py, sys; sys.exit(not h5py.get_config().mpi and "h5py is serial")'
	@touch $@
