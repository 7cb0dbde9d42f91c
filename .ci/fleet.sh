#!/bin/bash
# Runs the near cache's tests and example against Debian's Redis and conda-forge's Valkey. Run it as
# root from the repository's top folder. With micromamba missing, valkey-server must be on the path.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Debian's redis-server package holds only a service and a link to this program, so leaving it out
# starts nothing.
if ! command -v redis-check-rdb >/dev/null; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends redis-tools >/dev/null
fi
redis=$work/redis-server
ln -s "$(command -v redis-check-rdb)" "$redis"

if ! valkey=$(command -v valkey-server); then
  micromamba create --quiet --yes --prefix "$work/valkey" --channel conda-forge valkey-server
  valkey=$work/valkey/bin/valkey-server
fi

cargo test --all-features --test fleet --no-run
cargo build --all-features --example fleet
for server in "$redis" "$valkey"; do
  printf '\n== %s\n' "$("$server" --version)"
  export FLEET_SERVER=$server
  # The tests mostly wait, so more of them run at once than there are cores.
  timeout 900 cargo test --all-features --test fleet -- --ignored --test-threads 4
  timeout 120 cargo run --quiet --all-features --example fleet | tee "$work/example.log"
  grep -qF '300 callers got ["bob"]' "$work/example.log"
done
