#!/usr/bin/env bash
# Replays the shared logs, and checks the results against those that are known to be right.
set -euo pipefail

logs=${SHARED:-../shared}/logs
cargo build --quiet --all-features --bin rainbarrel
program=${CARGO_TARGET_DIR:-target}/debug/rainbarrel
notes=$(mktemp)
trap 'rm -f "$notes"' EXIT
passed=0 failed=0

# Counts a check. The arguments are what to say if it fails, and the command.
verify() {
    local what=$1
    shift
    if "$@"; then passed=$((passed + 1)); else failed=$((failed + 1)) && echo "FAILED: $what"; fi
}

# The arguments are the file, its requests, its hits with room for everything, and the options.
counts() {
    local file=$1 expected="\"requests\":$2,\"hits\":$3," result
    shift 3
    result=$("$program" replay "$logs/$file" --json --threads 1 --capacity 1m "$@" 2>"$notes") || cat "$notes"
    verify "$file $*: expected $expected but got $result" grep -qF "$expected" <<<"$result"
}

# Checks that the last replay said this.
noted() { verify "no note with '$1' in: $(cat "$notes")" grep -qF -- "$1" "$notes"; }

# Like `counts`, with a format in place of the options. Without the flag, a note must name it.
format() {
    "$program" replay "$logs/$1" --capacity 1 >/dev/null 2>"$notes" || true
    noted "--format $4"
    counts "$1" "$2" "$3" --format "${@:4}"
}

format bind.log 4 0 bind
format dnsmasq.log 4 0 dnsmasq
format nginx-bad-requests.log 2 0 combined
noted "4 lines left out"
format redis-monitor-ping.log 3 0 redis-monitor
format twitter.csv 4 0 twitter
format twitter.csv.zst 4 0 twitter
format twitter-comma-key.csv 4 0 twitter
counts twitter-comma-key.csv 4 1 --column 2
noted "line 2 has 8 columns"
format caddy.jsonl 6 3 jsonl --column request.uri --time ts --size size
format oracle-general.bin 6 3 oracle-general
counts cloudfront.log 6 3 --column cs-uri-stem
counts cloudfront.log 6 2 --column cs-uri-stem --time date,time --size sc-bytes --ttl 3s

# For the recorded logs, awk says what a cache with room for everything would hit.
for file in apache.csv.gz cloudphysics.csv.gz; do
    for ttl in 60 3600; do
        read -r requests hits < <(gzip --decompress --stdout "$logs/$file" | awk -F, -v ttl="$ttl" '
            NR > 1 { if (deadline[$2] > $1) hits++; else deadline[$2] = $1 + ttl }
            END { print NR - 1, hits + 0 }')
        counts "$file" "$requests" "$hits" --column key --time time --size bytes --ttl "${ttl}s"
    done
done

echo "$passed passed, $failed failed"
[ "$failed" = 0 ]
