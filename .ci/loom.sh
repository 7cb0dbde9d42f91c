#!/bin/bash
# Runs every loom model. Arguments go to the test binary, such as a filter or --nocapture.
# RAINBARREL_LOOM_DEEPER=1 allows each model one more preemption, which takes many times as long.
set -euo pipefail
export RUSTFLAGS="--cfg rainbarrel_loom --cfg rainbarrel_lean"
cargo test --profile loom --features rains --test loom -- "$@"
