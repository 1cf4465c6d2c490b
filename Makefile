PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
MODEL := HuggingFaceTB/SmolLM2-135M-Instruct

.PHONY: install test test-slow test-gpu demo demo-turns bench bench-memory study

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt scripts/install.sh
	PYTHON=$(PYTHON) bash scripts/install.sh
	touch $@

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lmrl envs learners
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow" $(ARGS)

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow $(ARGS)

test-gpu: $(INSTALLED)
	LMRL_REQUIRE_GPU=1 $(BIN)/pytest -m gpu $(ARGS)

demo: $(INSTALLED)
	$(BIN)/lmrl train demo language_model.path=$(MODEL) $(ARGS) --out runs/demo --overwrite
	@$(BIN)/lmrl report runs/demo --out runs/demo/report.html
	@$(BIN)/python scripts/show_demo_result.py runs/demo

demo-turns: $(INSTALLED)
	$(BIN)/python -m benchmarks.treasure runs/turns

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.step_speed $(MODEL) $(ARGS)

bench-memory: $(INSTALLED)
	$(BIN)/python -m benchmarks.memory

study: $(INSTALLED)
	$(BIN)/python -m benchmarks.study.run runs/study $(ARGS)
	$(BIN)/python -m benchmarks.study.analyse runs/study $(ARGS)
