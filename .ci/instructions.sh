#!/bin/bash
# Counts instructions with callgrind, and fails if a count is over 3% past its budget in
# benches/instructions/budgets.txt. It needs x86-64 Linux. `--help` lists the arguments.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "$(uname -sm)" != "Linux x86_64" ]; then
  echo "skipped: the budgets are for x86-64 Linux" && exit
fi
if ! command -v valgrind >/dev/null; then
  apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y valgrind >/dev/null
fi

package=benches/instructions
cp Cargo.lock "$package"
RUSTFLAGS= cargo run --quiet --release --manifest-path "$package/Cargo.toml" \
  --target-dir "${CARGO_TARGET_DIR:-target}/instructions" -- "$@"
