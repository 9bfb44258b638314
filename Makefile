PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
RUN := $(BIN)/python run.py
COMPARE := $(BIN)/koopilot-compare
PORT ?= 5000
STUDIES := paper paper_mpc example2 forecast nonlinear ablation
METHODS := $(RUN) -m launcher=parallel resume=true study=methods figures=false 'seed=range(3)' \
	system=quadrotor,car,arm,cart_pole \
	model=oblique,linear,examples/methods/deep_koopman.yaml,examples/methods/bilinear_edmd.yaml

.PHONY: run test test-long bytecode lint ui reproduce benchmark benchmark-measured benchmark-population benchmark-trials methods slurm

run: .venv/.installed
	$(RUN) system=rtac model=oblique task=mpc

# The two workers already keep two cores busy.
test test-long: export OMP_NUM_THREADS = 1

test: .venv/.dev bytecode
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not long"

test-long: .venv/.dev bytecode
	$(BIN)/python -m pytest -n 2 -m long

# Where Python is told not to store it, each command that a test starts would take a second more.
bytecode: .venv/.dev
	$(BIN)/python -m compileall -q src

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

ui: .venv/.installed
	$(BIN)/koopilot-ui --port $(PORT)

reproduce: .venv/.dev
	$(RUN) experiment=example1 resume=true
	for name in $(STUDIES); do \
		$(RUN) experiment=$$name launcher=parallel resume=true || exit; done
	for study in example1 $(STUDIES); do $(COMPARE) --study $$study || exit; done
	$(BIN)/python scripts/tables.py example1 $(STUDIES)

benchmark: .venv/.peers
	$(BIN)/python scripts/benchmark_control.py
	$(BIN)/python scripts/benchmark_loops.py
	$(INSTALL) --no-deps tinympc  # it asks for an old SciPy, which it does not use
	$(BIN)/python scripts/benchmark_firmware.py
	$(BIN)/python scripts/benchmark_rigs.py
	$(BIN)/python scripts/benchmark_machines.py
	$(BIN)/python scripts/benchmark_guard.py
	$(BIN)/python scripts/benchmark_speed.py

# KOOPILOT_DATA names the folder of measured records: see docs/results.md.
benchmark-measured: .venv/.installed .venv/jax/.installed
	$(BIN)/python scripts/benchmark_measured.py
	$(RUN) -m launcher=parallel resume=true 'seed=range(5)' experiment=noisy_duffing \
		model=oblique,linear,edmd,edmd_iv,orthogonal
	$(COMPARE) --study noisy
	$(BIN)/python scripts/tables.py noisy

benchmark-population: .venv/.installed
	$(BIN)/python scripts/benchmark_population.py
	$(BIN)/python scripts/benchmark_logs.py
	$(BIN)/python scripts/benchmark_servos.py
	$(BIN)/python scripts/benchmark_verdicts.py
	$(BIN)/python scripts/benchmark_experiment.py

benchmark-trials: .venv/.installed
	$(BIN)/python scripts/benchmark_trials.py

methods: .venv/.installed
	$(METHODS) task=predict task.steps=10 system.runs=25,200 system.noise=0,0.05
	$(METHODS) task=nmpc system.runs=200
	$(COMPARE) --study methods --figures svg
	$(BIN)/python scripts/tables.py methods

# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
slurm: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" scripts/slurm.sh

# jax-sysid and JAX stay out of the tested environment.
.venv/jax/.installed: .venv/.installed
	$(PYTHON) -m venv .venv/jax
	.venv/jax/bin/python -m pip install --quiet jax-sysid==1.1.0
	touch $@

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.peers: .venv/.%: .venv/.installed
	$(INSTALL) --editable '.[$*]'
	touch $@
