#!/usr/bin/env bash
# Remakes the tables of BENCHMARKS.md and the charts in docs/charts. Run it on an idle machine.
# Usage: benches/regenerate.sh TRACES [PART...]
# TRACES is a folder of traces. The parts are compare, sharing, zone_keys, sessions, pool,
# sampling, fleet and namecache. The last two need valkey-server on the path and GNUNET_ROOT (see
# namecache.sh), and are left out without them.
# LOGS names logs with sizes, separated by spaces, each as `compare --log` takes it.
set -euo pipefail

traces=$(realpath "${1:?usage: benches/regenerate.sh TRACES [PART...]}")
shift
logs=()
for log in ${LOGS:-}; do logs+=(--log "$(realpath "$log")"); done
valkey=$(command -v valkey-server || true)
[ $# -gt 0 ] || set -- compare sharing zone_keys sessions pool sampling ${valkey:+fleet} ${GNUNET_ROOT:+namecache}
cd "$(dirname "$0")/.."

bench() { cargo bench --quiet "$@"; }
compare() { bench --bench compare -- --write --sections "$@"; }
shown=ours,quick_cache,moka,scc,mutex,sharded

# Runs a command, and only if it succeeds puts its output in the block called $1.
splice() {
    local name=$1 markdown
    shift
    markdown=$("$@")
    bench --bench compare -- --splice "$name" <<<"$markdown"
}

for part; do
    case $part in
    compare)
        compare deployed,async --cap-ms 1500
        compare shapes,flood,overshoot,worst-case
        compare traces,logs --traces "$traces" "${logs[@]}"
        compare memory,stall --contenders "$shown"
        compare throughput --keys u64 --threads 1,2 --cap-ms 700 --contenders "$shown"
        compare throughput --keys string --threads 1,2 --cap-ms 700 --workloads read-10k,95-5,churn \
            --contenders ours,view,scc,quick_cache,sharded
        ;;
    sharing) RUSTFLAGS="--cfg rainbarrel_trace --cfg rainbarrel_lean" CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-target}/trace \
        bench --bench compare -- --write ;;
    zone_keys) splice zone_keys bench --features rains --bench zone_keys ;;
    sessions) splice sessions bench --features tls --bench sessions ;;
    pool) splice pool bench --features tls --bench pool ;;
    sampling) splice sampling benches/sampling.sh ;;
    fleet) splice fleet bench --features fleet --bench fleet ;;
    namecache) splice namecache benches/namecache.sh ;;
    *) echo "unknown part: $part" >&2 && exit 2 ;;
    esac
done
