#!/bin/bash
# Our NAMECACHE service beside GNUnet's, both on SQLite with the same durability.
#
#   GNUNET_ROOT=DIR benches/namecache.sh [ROUNDS [COUNT]]
#
# DIR is a GNUnet unpacked by ../shared/namecache/unpack-gnunet.sh. Each round gives each service a
# new database under TMPDIR and times COUNT requests a row, sent over a plain socket. Set SERVICE
# to measure a program that is built already. The default of 5 rounds of 5000 takes some minutes,
# most of them in GNUnet's library, signing blocks before the timing starts.
set -euo pipefail

rounds=${1:-5}
count=${2:-5000}
kit=$(cd "${SHARED:-../shared}/namecache" && pwd)
: "${GNUNET_ROOT:?run $kit/unpack-gnunet.sh DIR, then set GNUNET_ROOT=DIR}"
if [ -z "${SERVICE:-}" ]; then
  cargo build --release --features cli --bin rainbarrel-namecache
  SERVICE=${CARGO_TARGET_DIR:-target}/release/rainbarrel-namecache
fi

work=$(mktemp -d)
socket=$work/socket
service=
trap '[ -z "$service" ] || kill "$service"; rm -rf "$work"' EXIT
touch "$work/rates"

# measure NAME ROUND appends lines of: name, round, depth, stores, hits and misses a second.
measure() {
  case $1 in
    stock) NAMECACHE_DB=$work/$1-$2.db "$kit/real-service.sh" "$socket" & ;;
    ours) "$SERVICE" --socket "$socket" --database "$work/$1-$2.db" & ;;
  esac
  service=$!
  until [ -S "$socket" ]; do
    kill -0 "$service"
    sleep 0.05
  done
  "$kit/interop.sh" "$socket" --bench "$count" |
    awk -v name="$1" -v round="$2" '$1 == "socket" { print name, round, $3, $5, $6, $7 }' >>"$work/rates"
  kill "$service"
  wait "$service"
  service=
}

for round in $(seq "$rounds"); do
  if ((round % 2)); then order=(stock ours); else order=(ours stock); fi
  for name in "${order[@]}"; do measure "$name" "$round"; done
done

# rates NAME DEPTH COLUMN prints one rate for each round, in their order.
rates() { awk -v name="$1" -v depth="$2" -v column="$3" '$1 == name && $3 == depth { print $column }' "$work/rates"; }
median() { sort -g | awk '{ v[NR] = $1 } END { printf "%.0f", (v[int((NR + 1) / 2)] + v[int(NR / 2) + 1]) / 2 }'; }
spread() { awk '{ print $1 / $2 }' | sort -g | awk 'NR == 1 { low = $1 } END { printf "%.2f to %.2f", low, $1 }'; }

echo "Requests a second: the median of $rounds interleaved rounds of $count."
echo
echo "| Request | Depth | Stock | rainbarrel | Ratio | Ratio by round |"
echo "|---|---:|---:|---:|---:|---:|"
for row in hits:5 misses:6 stores:4; do
  for depth in 1 64; do
    stock=$(rates stock $depth "${row#*:}")
    ours=$(rates ours $depth "${row#*:}")
    stock_median=$(median <<<"$stock")
    ours_median=$(median <<<"$ours")
    ratio=$(awk "BEGIN { printf \"%.2f\", $ours_median / $stock_median }")
    by_round=$(paste <(echo "$ours") <(echo "$stock") | spread)
    echo "| ${row%:*} | $depth | $stock_median | $ours_median | $ratio | $by_round |"
  done
done
