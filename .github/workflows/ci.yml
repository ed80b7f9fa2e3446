name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      # Clippy's lints differ between releases, so the toolchain is the one that Cargo.toml names.
      - run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component clippy,rustfmt
          rustup default "$version"
      - uses: actions/cache@v4
        with:
          path: ~/.cache/tiergrid
          key: rocksdb-${{ runner.arch }}-${{ hashFiles('Cargo.lock', 'deploy/rocksdb/**') }}
          restore-keys: rocksdb-${{ runner.arch }}-
      - run: .ci/run

  dependencies:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: make deny
