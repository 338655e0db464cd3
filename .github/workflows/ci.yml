name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: .ci/run
        env:
          # PyTorch's index of CPU builds. Without it, pip installs torch with CUDA, once for each environment.
          PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_INDEX_URL }}
