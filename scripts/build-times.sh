#!/bin/bash
# Prints the CPU-seconds that cargo takes for a small program with three caches: from clean, and
# again after the program's own file has changed. The arguments are the libraries to try.
set -euo pipefail
cd "$(dirname "$0")/.."

[ $# -gt 0 ] || set -- rainbarrel moka
work=${CARGO_TARGET_DIR:-$PWD/target}/build-times
export CARGO_INCREMENTAL=0
unset CARGO_PROFILE_DEV_DEBUG
TIMEFORMAT='%U %S'

declare -A dependency=(
  [rainbarrel]="rainbarrel = { path = \"$PWD\" }"
  [moka]='moka = { version = "0.12", features = ["sync"] }'
)
declare -A cache=([rainbarrel]=rainbarrel::Cache [moka]=moka::sync::Cache)

write_package() {
  mkdir -p "$work/$1/src"
  cp Cargo.lock "$work/$1"
  printf '[package]\nname = "program"\nedition = "2024"\n[workspace]\n[dependencies]\n%s\n' \
    "${dependency[$1]}" >"$work/$1/Cargo.toml"
  cat >"$work/$1/src/main.rs" <<END
use ${cache[$1]};
use std::{hash::Hash, hint::black_box, sync::Arc, time::Duration};

fn exercise<K, V>(key: K, value: V)
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let cache: Cache<K, V> = black_box(
        Cache::builder()
            .max_capacity(1_000)
            .time_to_live(Duration::from_secs(60))
            .build(),
    );
    cache.insert(key.clone(), value.clone());
    black_box(cache.get(&key));
    cache.invalidate(&key);
    black_box(cache.get_with(key, || value));
    cache.run_pending_tasks();
}

fn main() {
    exercise(1_u64, 1_u64);
    exercise(String::new(), Arc::<[u8]>::from([1]));
    exercise((String::new(), 1_u16), vec![String::new()]);
}
END
}

cpu_seconds() {
  { time cargo build --quiet --manifest-path "$1/Cargo.toml" --target-dir "$1/target" --profile "$2" 2>&3; } 3>&2 2>&1 |
    awk '{ printf "%.1f", $1 + $2 }'
}

printf '| Library | Profile | Clean | Rebuild |\n|---|---|--:|--:|\n'
for library in "$@"; do
  write_package "$library"
  rm -rf "$work/$library/target"
  for profile in ${PROFILES:-dev release}; do
    clean=$(cpu_seconds "$work/$library" "$profile")
    touch "$work/$library/src/main.rs"
    echo "| $library | $profile | $clean | $(cpu_seconds "$work/$library" "$profile") |"
  done
done
