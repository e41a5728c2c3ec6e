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

env:
  CARGO_TERM_COLOR: always
  # Each new Rust brings new warnings, and the lints deny them all. So raise this in a change of its own.
  LINT_TOOLCHAIN: 1.95.0

jobs:
  platform:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # The check `api` reads the released commit.
      - name: Install Rust
        run: |
          rustup toolchain install stable --profile minimal --no-self-update
          rustup toolchain install "$LINT_TOOLCHAIN" --profile minimal --component clippy,rustfmt --no-self-update
          rustup default stable
      - name: Test
        run: .ci/run test portable loom
      - name: Chaos
        if: ${{ !cancelled() }}
        run: .ci/slow chaos
      - name: Lint
        if: ${{ !cancelled() }}
        run: RUSTUP_TOOLCHAIN=$LINT_TOOLCHAIN .ci/run fmt clippy doc api
      - name: Check the declared rust-version
        if: ${{ !cancelled() }}
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --no-self-update
          cargo "+$version" check --locked --workspace --all-targets --all-features
      - name: Benchmark
        if: ${{ !cancelled() }}
        run: cargo xtask bench --runs 5 --iterations 100000

  # These read files and do not depend on the platform; deny.toml lists every target.
  audit:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
      - uses: EmbarkStudios/cargo-deny-action@v2
        with:
          command: check advisories licenses bans sources
      - name: Lint the scripts and this workflow
        if: ${{ !cancelled() }}
        run: .ci/run scripts python
