#!/bin/bash
# Our NAMECACHE service beside GNUnet's, both on SQLite with the same durability.
#
#   GNUNET_ROOT=DIR benches/namecache.sh [ROUNDS [COUNT]]
#
# DIR is a GNUnet unpacked by ../shared/namecache/unpack-gnunet.sh. It prints three tables, or those
# that PARTS names:
#   rates    ROUNDS rounds, each with new databases under TMPDIR and COUNT requests a row. Most of
#            its minutes go into GNUnet's library, signing blocks before the timing starts.
#   ceiling  Lookups from namecache_lookups.rs, beside a service that does no work.
#   profile  System calls and context switches for each lookup. It needs perf, and root.
# Set SERVICE and CLIENT to use programs that are built already.
set -euo pipefail

rounds=${1:-5}
count=${2:-5000}
kit=$(cd "${SHARED:-../shared}/namecache" && pwd)
: "${GNUNET_ROOT:?run $kit/unpack-gnunet.sh DIR, then set GNUNET_ROOT=DIR}"
if [ -z "${SERVICE:-}" ]; then
  cargo build --release --features cli --bin rainbarrel-namecache
  SERVICE=${CARGO_TARGET_DIR:-target}/release/rainbarrel-namecache
fi
: "${CLIENT:=$(cargo bench --features cli --bench namecache_lookups --no-run --message-format json |
  grep -o '[^"]*/namecache_lookups-[0-9a-f]*"' | tail -n 1 | tr -d '"')}"

work=$(mktemp -d)
declare -A running=()
trap '[ ${#running[@]} = 0 ] || kill "${running[@]}"; rm -rf "$work"' EXIT
# The stock service removes an empty folder along with its socket.
touch "$work/rates"

# start NAME serves a new database on the socket $work/NAME.
start() {
  rm -f "$work/$1".db*
  case $1 in
    stock) NAMECACHE_DB=$work/$1.db "$kit/real-service.sh" "$work/$1" & ;;
    ours) "$SERVICE" --socket "$work/$1" --database "$work/$1.db" & ;;
  esac
  running[$1]=$!
  until [ -S "$work/$1" ]; do
    kill -0 "${running[$1]}"
    sleep 0.05
  done
}

stop() {
  kill "${running[$1]}"
  wait "${running[$1]}"
  unset "running[$1]"
}

# column NAME DEPTH COLUMN prints one rate for each round, in their order.
column() { awk -v name="$1" -v depth="$2" -v column="$3" '$1 == name && $2 == depth { print $column }' "$work/rates"; }
# median FORMAT
median() { sort -g | awk -v format="$1" '{ v[NR] = $1 } END { printf format, (v[int((NR + 1) / 2)] + v[int(NR / 2) + 1]) / 2 }'; }
spread() { sort -g | awk 'NR == 1 { low = $1 } END { printf "%.2f to %.2f", low, $1 }'; }

rates() {
  for round in $(seq "$rounds"); do
    if ((round % 2)); then order=(stock ours); else order=(ours stock); fi
    for name in "${order[@]}"; do
      start "$name"
      # The columns are name, depth, and stores, hits and misses a second.
      "$kit/interop.sh" "$work/$name" --bench "$count" |
        awk -v name="$name" '$1 == "socket" { print name, $3, $5, $6, $7 }' >>"$work/rates"
      stop "$name"
    done
  done
  echo "Requests a second from a C client that writes each request by itself: medians of $rounds interleaved rounds of $count."
  echo
  echo "| Request | Depth | Stock | rainbarrel | Ratio | Ratio by round |"
  echo "|---|---:|---:|---:|---:|---:|"
  for row in hits:4 misses:5 stores:3; do
    for depth in 1 64; do
      stock=$(column stock $depth "${row#*:}")
      ours=$(column ours $depth "${row#*:}")
      ratios=$(paste <(echo "$ours") <(echo "$stock") | awk '{ print $1 / $2 }')
      echo "| ${row%:*} | $depth | $(median %.0f <<<"$stock") | $(median %.0f <<<"$ours")" \
        "| $(median %.2f <<<"$ratios") | $(spread <<<"$ratios") |"
    done
  done
}

ceiling() {
  start stock
  start ours
  echo "Lookups a second beside a null service, which answers from a constant: medians of 31 paired rounds."
  echo
  "$CLIENT" rates 31 "$work/stock" "$work/ours"
  stop stock
  stop ours
}

profile() {
  local lookups=50000 events=raw_syscalls:sys_enter,context-switches,task-clock
  start stock
  start ours
  "$CLIENT" rates 1 "$work/stock" "$work/ours" >/dev/null
  # for_each_lookup FILE prints the three counts of `perf stat`; the last is in milliseconds.
  for_each_lookup() {
    awk -F, -v n=$lookups '/^[0-9]/ { v[++i] = $1 / n } END { printf "%.2f | %.2f | %.1f", v[1], v[2], v[3] * 1000 }' "$1"
  }
  echo "What one hit costs, by \`perf stat\` over $lookups of them, each written by itself."
  echo
  echo "| Service | Depth | Its system calls | Its context switches | Its CPU, µs | Client's system calls | Client's context switches | Client's CPU, µs |"
  echo "|---|---:|---:|---:|---:|---:|---:|---:|"
  for depth in 1 64; do
    for name in stock ours; do
      # The stock service is the child of a script.
      process=$(pgrep -P "${running[$name]}" || echo "${running[$name]}")
      perf stat -x, -e $events -o "$work/service.perf" -p "$process" -- \
        perf stat -x, -e $events -o "$work/client.perf" -- "$CLIENT" hits "$work/$name" $depth $lookups
      echo "| ${name/ours/rainbarrel} | $depth | $(for_each_lookup "$work/service.perf") | $(for_each_lookup "$work/client.perf") |"
    done
  done
  stop stock
  stop ours
}

separator=
for part in ${PARTS:-rates ceiling profile}; do
  printf %s "$separator"
  separator=$'\n'
  case $part in
    rates | ceiling | profile) "$part" ;;
    *) echo "unknown part: $part" >&2 && exit 2 ;;
  esac
done
