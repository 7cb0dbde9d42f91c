#!/bin/bash
# The long versions of the engine's checks: some hours on two cores. Name steps to run only
# those, as in `scripts/long-checks.sh soak`. Each run starts from new seeds, which it prints.
set -euo pipefail
cd "$(dirname "$0")/.."

export RAINBARREL_SEED=${RAINBARREL_SEED:-$((RANDOM << 30))}
export RAINBARREL_CHECK_SECONDS=${RAINBARREL_CHECK_SECONDS:-60}
echo "RAINBARREL_SEED=$RAINBARREL_SEED"

shipped() { RUSTFLAGS="--cfg rainbarrel_lean" cargo test --release "$@"; }

step_checks() { CARGO_PROFILE_DEV_OPT_LEVEL=2 .ci/checks.sh; }
step_shipped() { shipped --test checks --test footprint; }
step_loom() { RAINBARREL_LOOM_DEEPER=1 .ci/loom.sh; }
step_sanitizers() { .ci/sanitizers.sh && SHIPPED=1 .ci/sanitizers.sh; }
step_fuzz() { FUZZ_THOROUGH=1 FUZZ_SECONDS=${FUZZ_SECONDS:-600} .ci/fuzz.sh; }
step_soak() { shipped --test footprint -- --ignored --nocapture soak; }

steps=("$@")
[ $# -gt 0 ] || steps=(checks shipped sanitizers fuzz soak loom)
for step in "${steps[@]}"; do
  declare -F "step_$step" >/dev/null || { echo "there is no step named $step" >&2; exit 2; }
done
for step in "${steps[@]}"; do
  printf '\n==== %s\n' "$step"
  "step_$step"
done
