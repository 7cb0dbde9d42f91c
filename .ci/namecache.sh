#!/bin/bash
# Checks NAMECACHE against Debian's GNUnet. Run it as root from the repository's top folder.
# GNUNET_ROOT may name a GNUnet that is unpacked already.
set -euo pipefail

kit=$(cd "${SHARED:-../shared}/namecache" && pwd)
fixtures=$PWD/tests/namecache/fixtures
work=$(mktemp -d)
service=
trap '[ -z "$service" ] || kill "$service"; rm -rf "$work"' EXIT

step() { printf '\n== %s\n' "$*"; }
fail() { echo "FAILED: $*" >&2; exit 1; }

wait_until() {
  for _ in $(seq 600); do
    if "$@"; then return; fi
    sleep 0.1
  done
  fail "timed out waiting for: $*"
}

# The stock service removes an empty folder along with its socket, so this one holds other files.
socket=$work/socket
start() {
  rm -f "$socket"
  "$@" &
  service=$!
  wait_until test -S "$socket"
}
start_ours() { start "$bin/rainbarrel-namecache" --socket "$socket" "$@"; }
start_stock() { NAMECACHE_DB=$1 start "$kit/real-service.sh" "$socket"; }
stop() {
  kill "$service"
  wait "$service" || fail "the service did not exit cleanly"
  service=
}

# put FILE prints the block's query. expect_block FILE QUERY fails unless the service returns FILE.
put() { "$bin/rainbarrel" put --socket "$socket" "$1"; }
expect_block() { "$bin/rainbarrel" get --socket "$socket" "$2" | cmp - "$1"; }

# ignored_test NAME [WRAPPER...]
ignored_test() {
  "${@:2}" cargo test --all-features --test namecache -- --ignored --exact "$1" | tee "$work/test.log"
  grep -q ' 1 passed' "$work/test.log" || fail "$1 did not run"
}

step "The client builds beside another rusqlite"
mkdir -p "$work/user/src"
cat >"$work/user/Cargo.toml" <<EOF
[package]
name = "user"
edition = "2024"

[dependencies]
rainbarrel = { path = "$PWD", features = ["namecache-core"] }
rusqlite = "0.32"
EOF
echo 'pub use {rainbarrel::namecache::Client, rusqlite::Connection};' >"$work/user/src/lib.rs"
cp Cargo.lock "$work/user"
cargo check --manifest-path "$work/user/Cargo.toml" --target-dir "${CARGO_TARGET_DIR:-target}"
# Only one crate may link SQLite, so the same program must fail with the SQLite store.
sed -i 's/namecache-core/namecache/' "$work/user/Cargo.toml"
cargo tree --manifest-path "$work/user/Cargo.toml" >"$work/user.log" 2>&1 && fail "two SQLites resolved"
grep -q 'links to the native library' "$work/user.log" || fail "$(cat "$work/user.log")"

if [ -z "${GNUNET_ROOT:-}" ]; then
  step "Unpack GNUnet"
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
    gcc libc6-dev libgnunet0.19 libgcrypt20-dev libsodium-dev procps sqlite3 >/dev/null
  export GNUNET_ROOT=$work/gnunet
  "$kit/unpack-gnunet.sh" "$GNUNET_ROOT"
fi
lib=$(dirname "$GNUNET_ROOT"/usr/lib/*/libgnunetnamecache.so)

step "Build"
# Building the test builds the programs too, with the features that `cargo test` gives them.
cargo test --all-features --test namecache --no-run
bin=$(cd "${CARGO_TARGET_DIR:-target}/debug" && pwd)

step "Recorded messages"
NAMECACHE_VECTORS=$kit/vectors.json ignored_test gnunet::recorded_exchanges_parse_write_back_and_replay

interop() {
  step "GNUnet's client library against our service: ${*:-in memory}"
  start_ours "$@"
  "$kit/interop.sh" "$socket" >"$work/interop.log" || true
  grep -v '^ok' "$work/interop.log"
  grep -qx '38 passed, 0 failed' "$work/interop.log" || fail "not 38 of 38"
  stop
}
interop
interop --database "$work/interop.db"
interop --database "$work/interop.db" --verify-signatures

step "Our client against the stock service"
start_stock "$work/client.db"
NAMECACHE_SOCKET=$socket ignored_test gnunet::our_client_works_with_another_service
stop

step "A database goes from the stock service to ours, and back after SIGKILL"
start_stock "$work/theirs.db"
pkey=$(put "$fixtures/pkey.block")
stop
start_ours --database "$work/theirs.db"
expect_block "$fixtures/pkey.block" "$pkey"
edkey=$(put "$fixtures/edkey.block")
kill -KILL "$service"
wait "$service" 2>/dev/null || true
start_stock "$work/theirs.db"
expect_block "$fixtures/pkey.block" "$pkey"
expect_block "$fixtures/edkey.block" "$edkey"
stop

step "A database goes from our service to the stock one, and back"
start_ours --database "$work/ours.db"
put "$fixtures/edkey.block" >/dev/null
stop
start_stock "$work/ours.db"
expect_block "$fixtures/edkey.block" "$edkey"
put "$fixtures/pkey.block" >/dev/null
stop
sqlite3 "$work/ours.db" .indexes | grep -q ir_query_hash || fail "the stock service did not rebuild its index"
start_ours --database "$work/ours.db"
expect_block "$fixtures/pkey.block" "$pkey"
expect_block "$fixtures/edkey.block" "$edkey"
stop

step "The stock service reads a database that ours has trimmed, even after SIGKILL"
sqlite3 "$work/ours.db" "INSERT INTO ns096blocks
  SELECT randomblob(64), zeroblob(1000), 1 FROM generate_series(1, 10000)"
start_ours --database "$work/ours.db" --database-limit 1MiB --check-wait 600
put "$fixtures/edkey.block" >/dev/null
kill -KILL "$service"
wait "$service" 2>/dev/null || true
(($(stat -c %s "$work/ours.db") <= 1 << 20)) || fail "the database was not trimmed"
start_stock "$work/ours.db"
expect_block "$fixtures/pkey.block" "$pkey"
expect_block "$fixtures/edkey.block" "$edkey"
stop

step "A full disk fails stores, serves lookups, and recovers"
mkdir "$work/disk"
# shellcheck disable=SC2016  # The inner shell expands its own arguments.
start unshare --mount sh -c 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"' "$work/disk" \
  "$bin/rainbarrel-namecache" --socket "$socket" --database "$work/disk/db"
on_its_disk() { nsenter --mount --target "$service" "$@"; }
put "$fixtures/pkey.block" >/dev/null
on_its_disk dd if=/dev/zero of="$work/disk/ballast" bs=4096 count=300 2>/dev/null && fail "the disk did not fill"
# An unsigned EDKEY block of 16 KiB that never expires. A small one would fit in the file as it is.
{ printf '\0\0\100\0\0\1\0\24'; head -c 16376 /dev/zero | tr '\0' '\377'; } >"$work/large.block"
large=$(head -c 40 "$work/large.block" | tail -c 32 | sha512sum | cut -d' ' -f1)
get_large() { "$bin/rainbarrel" get --no-verify --socket "$socket" "$large"; }
put "$work/large.block" && fail "a store on a full disk succeeded"
get_large >/dev/null && fail "a failed store is served"
expect_block "$fixtures/pkey.block" "$pkey"
on_its_disk rm "$work/disk/ballast"
put "$work/large.block" >/dev/null
get_large | cmp - "$work/large.block"
stop

step "Expired blocks make room on a full disk"
# shellcheck disable=SC2016
NAMECACHE_SMALL_DISK=$work/disk ignored_test full_disk::expired_blocks_make_room_on_a_full_disk \
  unshare --mount sh -c 'mount -t tmpfs -o size=12m tmpfs "$0" && exec "$@"' "$work/disk"

# ARM gets GNUnet's own defaults for the few services involved, and a namespace with no network.
mkdir "$work/config.d" "$work/run"
cp "$GNUNET_ROOT"/usr/share/gnunet/config.d/{arm,namecache,resolver,util}.conf "$work/config.d"
socket=$work/run/gnunet-system-runtime/gnunet-service-namecache.sock
gnunet=(env -i HOME="$work/home" TMPDIR="$work/run" LD_LIBRARY_PATH="$lib" GNUNET_PREFIX="$lib"
  GNUNET_BASE_CONFIG="$work/config.d")
# gnunet PROGRAM ARGUMENTS...
gnunet() { timeout 60 unshare --net "${gnunet[@]}" "$GNUNET_ROOT/usr/bin/$1" -c "$work/gnunet.conf" "${@:2}"; }

# under_arm BINARY [OPTION = VALUE]...: the running NAMECACHE must be BINARY, started on demand.
under_arm() {
  step "gnunet-arm starts ${1##*/} on demand ${*:2}"
  printf '%s\n' "[statistics]" "DISABLE = YES" "[namecache]" "BINARY = $1" "${@:2}" >"$work/gnunet.conf"
  trap 'gnunet gnunet-arm --end --timeout "5 s"; rm -rf "$work"' EXIT
  gnunet gnunet-arm --start
  wait_until test -S "$socket"
  running() { pgrep -f "^$1 .*$work/gnunet.conf" >/dev/null; }
  running "$1" && fail "it runs before any client has come"

  if [ ! -e "$work/home/.local/share/gnunet/namecache/sqlite.db" ]; then
    put "$fixtures/pkey.block" >/dev/null
    put "$fixtures/edkey.block" >/dev/null
  fi
  gnunet gnunet-namecache -n www -z 000G003Q6GTT58T2696HJSQNJ2KCA93EBA68F5VPSCZSGSD3A3M6ZMGV08 | grep 'rain in a PKEY zone'
  gnunet gnunet-namecache -n www -z 000G051HVTZ5BMVWE8KPHC9Q2CEAMR47105JW2V0Q55XF1EH8NTWZ94RQG | grep 'rain in an EDKEY zone'
  running "$1" || fail "another program answered"

  gnunet gnunet-arm --end
  trap 'rm -rf "$work"' EXIT
  stopped() { ! pgrep -f "$work/gnunet.conf" >/dev/null; }
  wait_until stopped
}
under_arm "$bin/rainbarrel-namecache"
under_arm "$bin/rainbarrel-namecache" "PIPECONTROL = YES" "OPTIONS = --verify-signatures"
under_arm "$lib/gnunet/libexec/gnunet-service-namecache"

step "All NAMECACHE checks passed"
