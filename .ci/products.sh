#!/bin/bash
# Checks that the products use only the engine's public API, by compiling them as a crate of their
# own that depends on rainbarrel. The programs in src/bin are such crates already.
set -euo pipefail
cd "$(dirname "$0")/.."

# `unwind` is a helper that knows nothing of the engine.
modules=(rains tls peers namecache fleet compat unwind)

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
package=$CARGO_TARGET_DIR/products
mkdir -p "$package/src"
cp Cargo.lock "$package"

# Our dependencies and features, without our targets.
awk '/^\[/ { keep = /^\[(features|dependencies|target\..*\.dependencies)[].]/ } keep' Cargo.toml \
  >"$package/Cargo.toml"
cat >>"$package/Cargo.toml" <<END
[package]
name = "rainbarrel-products"
edition = "2024"

[workspace]

[dependencies.rainbarrel]
path = "$PWD"
features = ["metrics", "tokio"]
END

{
  # The lint step has seen this code where it belongs.
  echo '#![allow(warnings)]'
  echo 'pub use rainbarrel::*;'
  for module in "${modules[@]}"; do
    for file in "src/$module.rs" "src/$module/mod.rs"; do
      [ ! -e "$file" ] || echo "#[path = \"$PWD/$file\"] pub mod $module;"
    done
  done
} >"$package/src/lib.rs"

cargo check --manifest-path "$package/Cargo.toml" --all-features
