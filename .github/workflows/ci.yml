name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the upgrade tests and buf need the release's commit
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: go.mod
      # Ubuntu's chromium package only installs a snap. The runner has Chrome.
      - run: sudo ln -sf "$(command -v google-chrome)" /usr/local/bin/chromium
      # Root makes network namespaces and mounts, and must be able to use the runner's clone.
      - run: sudo git config --system --add safe.directory "$PWD"
      - run: sudo env "PATH=$PATH" .ci/run
