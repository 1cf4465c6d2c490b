name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: test-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      # Set this repository variable to PyTorch's index of CPU wheels. Without it, the tests that need vLLM are skipped.
      PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_CPU_INDEX_URL }}
      LMRL_REQUIRE_VLLM: ${{ vars.TORCH_CPU_INDEX_URL && '1' || '' }}
      LMRL_REQUIRE_HISTORY: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # The tests of compatibility take earlier releases from the history.
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make test
      - name: Open what earlier releases have stored
        run: make test-slow ARGS=tests/storage/test_earlier_releases.py
      - run: make docs
