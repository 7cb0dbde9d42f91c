#!/bin/bash
# Runs the examples in moka's documentation, and its integration tests, unchanged against
# `rainbarrel::compat::moka`. They are read from the moka package that Cargo.lock names.
set -euo pipefail
cd "$(dirname "$0")/.."

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
moka=$(cargo metadata --locked --format-version 1 | grep -oP '"manifest_path":"\K[^"]*/moka-0\.12[^/"]*')
package=$CARGO_TARGET_DIR/moka
mkdir -p "$package/src" "$package/tests"
cp Cargo.lock "$package"

# A crate of moka's name, so that not even the imports change.
cat >"$package/Cargo.toml" <<END
[package]
name = "moka"
edition = "2024"

[workspace]

[features]
default = ["future", "sync"]
future = []
sync = []

[dependencies]
rainbarrel = { path = "$PWD", features = ["compat"] }

[dev-dependencies]
ahash = "0.8"
anyhow = "1"
async-lock = "3"
futures-util = { version = "0.3", default-features = false, features = ["alloc"] }
tokio = { version = "1", features = ["fs", "io-util", "macros", "rt-multi-thread", "sync", "time"] }
uuid = { version = "1", features = ["v4"] }
END

# Each example becomes the documentation of an empty module. Those that use reqwest need the network.
{
  echo 'pub use rainbarrel::compat::moka::*;'
  cd "$moka/src"
  find . -name '*.rs' | sort | xargs awk '
    !sub(/^ *\/\/[\/!]/, "///") { next }
    inside { example = example "\n" $0 }
    /^\/\/\/ *```/ {
      inside = !inside
      if (inside) { example = $0; name = FILENAME "_" FNR; is_rust = !/console|text/; next }
      if (!is_rust) next
      gsub(/[^a-z0-9]+/, "_", name)
      if (example ~ /reqwest::/) print "needs the network: " name >"/dev/stderr"
      else print example "\npub mod example" name " {}"
    }'
  cd "$OLDPWD"
} >"$package/src/lib.rs"
examples=$(grep -c '^pub mod example' "$package/src/lib.rs")
((examples >= 60)) || { echo "found only $examples examples" >&2; exit 1; }

# Without the files that need the network, or actix.
for test in "$moka"/tests/*.rs; do
  grep -qE 'reqwest::|actix_rt' "$test" || echo "#[path = \"$test\"] mod $(basename "$test" .rs);"
done >"$package/tests/integration.rs"

# Many of them sleep.
cargo test --manifest-path "$package/Cargo.toml" --no-fail-fast -- --quiet --test-threads 16
