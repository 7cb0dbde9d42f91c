#!/bin/bash
# Checks the library in other people's builds. Run it as root on x86-64 Debian, with micromamba.
# Name checks to run only those:
#   oldest          it compiles with the `rust-version` of Cargo.toml
#   compiled        it compiles for macOS, Windows and the web
#   aarch64, i686   the engine's tests pass there, the first under qemu
#   valgrind        memcheck reports nothing
#   miri            under `cfg(miri)` it has none of the instructions and calls that Miri lacks
set -euo pipefail
cd "$(dirname "$0")/.."

target=${CARGO_TARGET_DIR:-$PWD/target}/platforms
toolchains=${TOOLCHAINS:-$target/toolchains}
package=(--manifest-path .ci/platforms/Cargo.toml --target-dir "$target")
compiled_targets=(aarch64-apple-darwin x86_64-pc-windows-msvc wasm32-unknown-unknown)
# That module reads the source files, which are the same on every platform.
filters=(--skip layout::)
cp Cargo.lock .ci/platforms

apt_install() {
  dpkg -s "$@" >/dev/null 2>&1 && return
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@" >/dev/null
}

# Puts conda-forge's Rust of version $1 on the path, with the packages that follow.
use_rust() {
  local version=$1 names=(rust rust-std-x86_64-unknown-linux-gnu "${@:2}")
  [ -x "$toolchains/$version/bin/cargo" ] || micromamba create --quiet --yes --no-deps \
    --prefix "$toolchains/$version" --channel conda-forge "${names[@]/%/=$version}"
  PATH=$toolchains/$version/bin:$PATH
  rustc --version | grep -F "rustc $version"
}

# The newest for which conda-forge has all of these.
use_cross_rust() {
  use_rust 1.94 rust-src rust-std-aarch64-unknown-linux-gnu "${compiled_targets[@]/#/rust-std-}"
}

check_oldest() {
  use_rust "$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)"
  cargo check --lib --locked --features compat --target-dir "$target"
}

check_compiled() {
  use_cross_rust
  cargo check "${package[@]}" --lib "${compiled_targets[@]/#/--target=}"
}

# Takes the architecture, the command that runs its programs, and arguments for cargo.
test_on() {
  local architecture=$1 runner=$2
  use_cross_rust
  cargo test "${package[@]}" "${@:3}" --test engine \
    --target "$architecture-unknown-linux-gnu" \
    --config "target.$architecture-unknown-linux-gnu.linker='$architecture-linux-gnu-gcc'" \
    --config "target.$architecture-unknown-linux-gnu.runner='$runner'" -- --quiet "${filters[@]}"
}

check_aarch64() {
  apt_install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
  # Emulation is slow, so the long tests of the policy and of memory run only with ALL_TESTS=1.
  [ -n "${ALL_TESTS:-}" ] || filters=(alarms:: compute:: expiry:: loading:: map:: pins:: reclamation:: stale:: threads::)
  test_on aarch64 "qemu-aarch64 -L /usr/aarch64-linux-gnu"
}

check_i686() {
  apt_install gcc-i686-linux-gnu libc6-dev-i386-cross
  # conda-forge has no standard library for it.
  RUSTC_BOOTSTRAP=1 test_on i686 \
    "/usr/i686-linux-gnu/lib/ld-linux.so.2 --library-path /usr/i686-linux-gnu/lib" -Zbuild-std
}

check_valgrind() {
  apt_install valgrind
  cargo test --all-features --test under_tools \
    --config "target.'cfg(all())'.runner='valgrind --quiet --error-exitcode=1'"
}

check_miri() {
  local code=$target/miri/debug/deps
  RUSTFLAGS="--cfg miri --emit llvm-ir" cargo test --manifest-path .ci/platforms/Cargo.toml \
    --target-dir "$target/miri" --test under_tools
  # Miri knows `pause`.
  if cat "$code"/{rainbarrel,under_tools}-*.ll | grep -vF sse2.pause |
    grep -E 'call .* asm [a-z ]*"[^"]|@llvm\.(x86|prefetch)|membarrier'; then
    return 1
  fi
}

[ $# -gt 0 ] || set -- oldest compiled aarch64 i686 valgrind miri
for check in "$@"; do
  printf '\n== %s\n' "$check"
  ("check_$check")
done
