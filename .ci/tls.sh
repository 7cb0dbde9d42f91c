#!/bin/bash
# The TLS checks that the README's test command cannot make.
set -euo pipefail
cd "$(dirname "$0")/.."

# A second provider would make `ClientConfig::builder()` panic in the user's program.
providers() {
  cargo tree --features "$1" --edges normal --prefix none --format '{p}' |
    awk '$1 == "ring" || $1 == "aws-lc-rs" { print $1 }' | sort -u
}
without=$(providers tls-no-provider)
with=$(providers tls)
if [ -n "$without" ] || [ "$with" != ring ]; then
  echo "tls-no-provider must pull in no provider, and tls only ring; they have '$without' and '$with'" >&2
  exit 1
fi

# Fails if nothing ran, as when a feature has compiled the tests out.
run_tests() {
  local output
  output=$(cargo test "$@") || { echo "$output"; return 1; }
  echo "$output"
  grep -q 'test result: ok. [1-9]' <<<"$output"
}

run_tests --features tls-no-provider --test tls_no_provider

if ! command -v openssl >/dev/null; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends openssl
fi
run_tests --all-features --test tls -- --ignored openssl::
