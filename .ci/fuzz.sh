#!/bin/bash
# Runs each target in fuzz/fuzz_targets, or those named, under libFuzzer. It passes the compiler
# the flags that cargo-fuzz would, so that neither that tool nor a nightly is needed.
#   FUZZ_SECONDS=5      is the time for each target.
#   FUZZ_THOROUGH=1     optimises, and adds AddressSanitizer from the nightly toolchain.
# Inputs that fail are kept in fuzz/artifacts, and those that find new paths in fuzz/corpus.
set -euo pipefail

if ! command -v c++ >/dev/null; then
  apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y g++ >/dev/null
fi
[ -e fuzz/Cargo.lock ] || [ ! -e Cargo.lock ] || cp Cargo.lock fuzz

flags="--cfg fuzzing --cfg rainbarrel_check -Cpasses=sancov-module"
for coverage in level=4 inline-8bit-counters pc-table trace-compares; do
  flags+=" -Cllvm-args=-sanitizer-coverage-$coverage"
done
cargo=(cargo)
export CARGO_PROFILE_DEV_DEBUG=0 CARGO_INCREMENTAL=0
if [ -n "${FUZZ_THOROUGH:-}" ]; then
  cargo+=(+nightly)
  flags+=" -Zsanitizer=address"
  export CARGO_PROFILE_DEV_OPT_LEVEL=2 CARGO_PROFILE_DEV_DEBUG=line-tables-only
fi

targets=("$@")
[ $# -gt 0 ] || mapfile -t targets < <(basename -s .rs fuzz/fuzz_targets/*.rs)
host=$(rustc --print host-tuple)
out=${CARGO_TARGET_DIR:-target}/fuzz
RUSTFLAGS=$flags "${cargo[@]}" build --manifest-path fuzz/Cargo.toml \
  --target "$host" --target-dir "$out" "${targets[@]/#/--bin=}"

# Real blocks, each in a store request and in a lookup response.
mkdir -p fuzz/corpus/namecache_wire
for block in tests/namecache/fixtures/*.block; do
  for type in 432 433; do
    header=$(printf '%04x%04x%024x' $(($(wc -c <"$block") + 16)) "$type" 0 | sed 's/../\\x&/g')
    printf '%b' "$header" | cat - "$block" >"fuzz/corpus/namecache_wire/$type-${block##*/}"
  done
done

for target in "${targets[@]}"; do
  mkdir -p "fuzz/corpus/$target" "fuzz/artifacts/$target"
  log=$out/$target.log
  # A short run has no time to grow its inputs step by step.
  if ! "$out/$host/debug/$target" "fuzz/corpus/$target" -artifact_prefix="fuzz/artifacts/$target/" \
    -max_total_time="${FUZZ_SECONDS:-5}" -timeout=60 -len_control=0 2>"$log"; then
    tail -n 60 "$log"
    echo "FAILED: $target" >&2
    exit 1
  fi
  echo "$target: $(grep DONE "$log")"
done
