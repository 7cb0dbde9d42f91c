#!/bin/bash
# Runs the engine's tests in a checking build: tiny batches, the validator, and threads that can
# be stopped at any atomic access. Arguments go to the test binaries, such as a filter.
set -euo pipefail
export RUSTFLAGS="--cfg rainbarrel_check --cfg rainbarrel_lean"
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-target}/checks CARGO_PROFILE_DEV_DEBUG=0
cargo test --test checks --test engine --test progress -- "$@"
