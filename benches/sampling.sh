#!/bin/bash
# Replays 100 million requests whole and with --sample, and prints the hit ratios and the peak
# memory of each run. It needs GNU time, and about 2 GiB for the whole replay.
# Set PROGRAM to use a rainbarrel that is built already.
set -euo pipefail

if [ -z "${PROGRAM:-}" ]; then
  cargo build --quiet --release --features cli --bin rainbarrel
  PROGRAM=${CARGO_TARGET_DIR:-target}/release/rainbarrel
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# replay NAME OPTIONS... keeps the results in $work/NAME, and the peak in KiB beside them.
replay() {
  env time --format %M --output "$work/$1.peak" \
    "$PROGRAM" replay --requests 100000000 --capacity 10k,100k,5m --threads 1 --json "${@:2}" >"$work/$1"
}

# field NAME FIELD prints that number from each line.
field() { sed -E "s/.*\"$2\":([0-9.]+).*/\1/" "$work/$1"; }
mebibytes() { echo $(($(cat "$work/$1.peak") / 1024)); }

replay whole
replay sample --sample
echo "The log has $(field whole distinct_keys | head -n 1) keys, and a share of $(printf %.3f "$(field sample sample_rate | head -n 1)") was sampled." \
  "Peak memory was $(mebibytes whole) MiB for the whole, and $(mebibytes sample) MiB for the sample."
echo
echo "| Capacity | Hits %, whole | Hits %, sample |"
echo "|--:|--:|--:|"
paste <(field whole capacity) <(field whole hit_ratio) <(field sample hit_ratio) |
  awk '{ printf "| %d | %.2f | %.2f |\n", $1, 100 * $2, 100 * $3 }'
