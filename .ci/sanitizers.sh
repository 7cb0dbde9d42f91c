#!/bin/bash
# Runs the engine's threaded checks under AddressSanitizer with LeakSanitizer, and under
# ThreadSanitizer. It needs a nightly toolchain, but not its sources.
#   SANITIZERS=thread   runs only that one.
#   SHIPPED=1           uses the shipped batch sizes and node recycling, not the checking build.
# Arguments go to the test binary, such as a filter.
set -euo pipefail

package=$PWD/.ci/sanitizers
if ! cargo +nightly --version >/dev/null 2>&1; then
  rustup toolchain install nightly --profile minimal
fi
# Without a symbolizer no suppression can match.
if ! command -v llvm-symbolizer >/dev/null && ! command -v addr2line >/dev/null; then
  apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y binutils >/dev/null
fi
[ ! -e Cargo.lock ] || cp Cargo.lock "$package"

export ASAN_OPTIONS=detect_leaks=1:allow_addr2line=1
export TSAN_OPTIONS=halt_on_error=1:allow_addr2line=1:suppressions=$package/thread.supp
build=$([ -n "${SHIPPED:-}" ] || echo --cfg rainbarrel_check)

for sanitizer in ${SANITIZERS:-address thread}; do
  printf '\n== %s\n' "$sanitizer"
  # Tests in which only one thread runs at a time can show no data race.
  skip=$([ "$sanitizer" != thread ] || echo --skip=overtaken::)
  # Naming the target keeps the flags away from build scripts, which both runs then share.
  RUSTFLAGS="-Zsanitizer=$sanitizer -Cunsafe-allow-abi-mismatch=sanitizer $build" \
    cargo +nightly test --manifest-path "$package/Cargo.toml" \
    --target "$(rustc --print host-tuple)" --target-dir "${CARGO_TARGET_DIR:-target}/sanitizers" \
    -- --skip sequences:: --skip scenes:: ${skip:+"$skip"} "$@"
done
