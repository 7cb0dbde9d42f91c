#!/usr/bin/env bash
# Replays every shared trace at the capacities in peers.tsv, and checks our hit ratios against its.
set -euo pipefail

traces=${SHARED:-../shared}/traces
cargo build --quiet --all-features --bin rainbarrel
program=${CARGO_TARGET_DIR:-target}/debug/rainbarrel
results=$(mktemp)
trap 'rm -f "$results"' EXIT

for file in "$traces"/*.txt*; do
    name=$(basename "$file")
    name=${name%%.txt*}
    lines=$(gzip --decompress --stdout --force "$file" | grep -c .)
    capacities=$(awk -v name="$name" '$1 == name { print $2 }' "$traces/peers.tsv" | paste -sd,)
    "$program" replay "$file" --json --threads 1 --capacity "${capacities:-1000}" |
        sed -E "s/.*\"capacity\":([0-9]+),\"requests\":([0-9]+),\"hits\":([0-9]+),.*/$name $lines \1 \2 \3/" \
            >>"$results"
    # On several threads the hits depend on timing, but no request may be lost.
    "$program" replay "$file" --json --threads 4 --capacity 1000 | grep "\"requests\":$lines," >/dev/null ||
        { echo "FAILED: $name on 4 threads" >&2 && exit 1; }
done

awk '
    function fail(message) { print "FAILED: " message; failed = 1 }
    FILENAME == ARGV[1] {
        if ($4 != $2) fail($1 " has " $2 " lines, but " $4 " requests were replayed")
        ours[$1, $3] = 100 * $5 / $4
        next
    }
    FNR == 1 { split($0, peer); next }
    {
        row = $1 " at " $2
        if (!(($1, $2) in ours)) { fail(row " was not replayed"); next }
        ratio = ours[$1, $2]
        printf "%-18s %6.2f   LRU %6.2f   optimum %6.2f\n", row, ratio, $3, $7
        if (ratio < $3 - 2) fail(row " is more than 2 points under LRU")
        if (ratio > $7 + 0.01) fail(row " beats the optimum, so the cache holds too much")
        rows++
        sum += ratio
        for (column = 3; column <= 6; column++) theirs[column] += $column
    }
    END {
        if (!rows) { print "FAILED: no rows"; exit 1 }
        printf "%-18s %6.2f", "mean", sum / rows
        for (column = 3; column <= 6; column++) printf "   %s %.2f", peer[column], theirs[column] / rows
        print ""
        for (column = 3; column <= 6; column++) if (sum < theirs[column]) fail("the mean is under that of " peer[column])
        exit failed
    }
' "$results" "$traces/peers.tsv"
