#!/bin/bash
# Checks that programs written for the released commit still compile: its programs, examples and
# tests of the public API are checked against today's library. It needs the git history.
set -euo pipefail
cd "$(dirname "$0")/.."

released=3e5049f
features=(metrics tokio rains tls namecache cli)
tests=(cli engine footprint namecache progress rains tls)

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
package=$CARGO_TARGET_DIR/released
rm -rf "$package" && mkdir -p "$package"
git archive "$released" | tar -x -C "$package"
cp Cargo.lock "$package"

# The released package stays as it was, but its library and its features lead to today's.
cat >"$package/src/lib.rs" <<END
pub use today::*;
#[cfg(feature = "namecache")]
pub use today::namecache;
#[cfg(feature = "rains")]
pub use today::rains;
#[cfg(feature = "tls")]
pub use today::tls;
END
for feature in "${features[@]}"; do
  sed -i "s|^$feature = \[|&\"today/$feature\", |" "$package/Cargo.toml"
done
# Only its benchmarks need these.
sed -i '/^\[target.*not(rainbarrel_lean).*dev-dependencies\]/,/^$/d' "$package/Cargo.toml"
# Warnings, such as for what has been deprecated since, break no program.
sed -i 's/^\[lints.rust\]/&\nwarnings = { level = "allow", priority = -1 }/' "$package/Cargo.toml"
# Cargo wants two packages of one name to differ in version.
sed -i '0,/^version = .*/s//version = "0.0.0"/' "$package/Cargo.toml"
cat >>"$package/Cargo.toml" <<END

[workspace]

[dependencies.today]
package = "rainbarrel"
path = "$PWD"
END

check() { cargo check --quiet --manifest-path "$package/Cargo.toml" "$@"; }

check --all-features --bins --examples "${tests[@]/#/--test=}"
# Each feature must still be enough by itself.
check --test engine
check --features metrics --test engine
check --features tokio --test engine --example multi_tenant
for feature in rains tls namecache cli; do
  check --features "$feature" --test "$feature"
done
