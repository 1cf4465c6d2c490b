PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
MODEL := HuggingFaceTB/SmolLM2-135M-Instruct
# Where `make demo-words` keeps its data and its supervised start, and where its run goes.
WORDS := runs/words-inputs
WORDS_RUN := runs/words

.PHONY: install test test-slow test-gpu generated stubs docs demo demo-words demo-turns bench bench-race bench-memory study

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt scripts/install.sh
	PYTHON=$(PYTHON) bash scripts/install.sh
	@touch $@

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lmrl envs learners
	@# The tests start hundreds of processes. With PYTHONDONTWRITEBYTECODE set, each would compile lmrl again.
	@$(BIN)/python -m compileall -q lmrl envs learners
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations=10 -m "not slow" $(ARGS)

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations=20 -m slow $(ARGS)

test-gpu: $(INSTALLED)
	LMRL_REQUIRE_GPU=1 $(BIN)/pytest -m gpu $(ARGS)

# What is written from the declarations of the settings.
generated stubs: $(INSTALLED)
	$(BIN)/python scripts/write_stubs.py
	$(BIN)/python scripts/write_settings.py

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

demo: $(INSTALLED)
	$(BIN)/lmrl train word_problems language_model.path=$(MODEL) $(ARGS) --out runs/demo --overwrite

# Each stage before OPO is kept, so a further seed repeats only OPO.
demo-words: $(WORDS)/filtered.jsonl
	$(BIN)/lmrl train words $(ARGS) --out $(WORDS_RUN) --overwrite
	@$(BIN)/python -m benchmarks.words.check $(WORDS)/held_out.jsonl $(WORDS_RUN)/evaluation/held_out

$(WORDS)/demonstrations.jsonl: | $(INSTALLED)
	$(BIN)/python -m benchmarks.words.prepare $(WORDS) $(if $(DATA),--data "$(DATA)")

$(WORDS)/start/config.json: $(WORDS)/demonstrations.jsonl
	rm -f $(WORDS)/filtered.jsonl $(WORDS)/.filtered.responses.jsonl
	$(BIN)/lmrl sft --model $(MODEL) --data $< --chat-template benchmarks/words/chatml.jinja \
		--batch-size 8 --lr 1e-4 --out $(WORDS)/start --overwrite

$(WORDS)/filtered.jsonl: $(WORDS)/start/config.json
	$(BIN)/lmrl data filter $(WORDS)/train.jsonl --model $(WORDS)/start --set instruction=null \
		--samples 8 --temperature 1 --max-response-tokens 24 --out $@

demo-turns: $(INSTALLED)
	$(BIN)/python -m benchmarks.treasure runs/turns

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.step_speed $(MODEL) $(ARGS)

bench-race: $(INSTALLED)
	$(BIN)/python -m benchmarks.race runs/race $(ARGS)

bench-memory: $(INSTALLED)
	$(BIN)/python -m benchmarks.memory

study: $(INSTALLED)
	$(BIN)/python -m benchmarks.study.run runs/study $(ARGS)
	$(BIN)/python -m benchmarks.study.analyse runs/study $(ARGS)
