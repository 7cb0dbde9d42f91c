#!/usr/bin/env bash
# Remakes the tables of BENCHMARKS.md and the charts in docs/charts. Run it on an idle machine.
# Usage: benches/regenerate.sh TRACES [PART...]
# TRACES is a folder of traces. The parts are compare, sharing, ops, zone_keys, sessions, pool,
# sampling, fleet and namecache. The last two need valkey-server on the path and GNUNET_ROOT (see
# namecache.sh), and are left out without them.
# LOGS names logs with sizes, separated by spaces, each as `compare --log` takes it.
set -euo pipefail

traces=$(realpath "${1:?usage: benches/regenerate.sh TRACES [PART...]}")
shift
logs=()
for log in ${LOGS:-}; do logs+=(--log "$(realpath "$log")"); done
valkey=$(command -v valkey-server || true)
[ $# -gt 0 ] || set -- compare sharing ops zone_keys sessions pool sampling ${valkey:+fleet} ${GNUNET_ROOT:+namecache}
cd "$(dirname "$0")/.."

bench() { cargo bench --quiet "$@"; }

# Runs a command, and only if it succeeds puts its output in the block called $1.
splice() {
    local name=$1 markdown
    shift
    markdown=$("$@")
    bench --bench compare -- --splice "$name" <<<"$markdown"
}

# Turns criterion's "name time: [low unit estimate unit high unit]" into table rows.
rows() {
    awk -v note="$1" '
        /^[a-z]/ { name = $1 }
        /time: / { gsub(/[][]/, ""); n = NF
                   printf "| `%s`%s | %.3g %s | %.3g to %.3g |\n", name, note, $(n-3), $(n-2), $(n-5), $(n-1) }'
}

ops() {
    echo '| Operation | Time | 95% interval |'
    echo '|---|--:|--:|'
    bench --bench ops --features seize/fast-barrier -- --discard-baseline guard/seize | rows ', with `fast-barrier`' &&
        bench --bench ops -- --discard-baseline | rows ''
}

for part; do
    case $part in
    compare) bench --bench compare -- --traces "$traces" "${logs[@]}" --write ;;
    sharing) RUSTFLAGS="--cfg rainbarrel_trace --cfg rainbarrel_lean" CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-target}/trace \
        bench --bench compare -- --write ;;
    ops) splice ops ops ;;
    zone_keys) splice zone_keys bench --features rains --bench zone_keys ;;
    sessions) splice sessions bench --features tls --bench sessions ;;
    pool) splice pool bench --features tls --bench pool ;;
    sampling) splice sampling benches/sampling.sh ;;
    fleet) splice fleet bench --features fleet --bench fleet ;;
    namecache) splice namecache benches/namecache.sh ;;
    *) echo "unknown part: $part" >&2 && exit 2 ;;
    esac
done
