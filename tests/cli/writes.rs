//! Logs that have stores and removals.

use crate::support::{read, replay, words};

/// Commands with semicolons between them, one a second.
fn monitor(commands: &str) -> String {
    let line = |(second, command): (usize, &str)| {
        let arguments = words(command).join("\" \"");
        format!("{}.000000 [0 127.0.0.1:1] \"{arguments}\"\n", 1000 + second)
    };
    commands.split(';').enumerate().map(line).collect()
}

#[test]
fn redis_commands_do_what_they_did_in_the_server() {
    // Hits; then misses that are first, expired, absent and evicted.
    for (commands, outcomes) in [
        ("SET k v; GET k", [1, 0, 0, 0, 0]),
        ("GET k; GET k", [1, 1, 0, 0, 0]),
        ("SET k v ex 2; GET k; GET k; GET k", [1, 0, 2, 0, 0]),
        ("SET k v PX 1500; GET k; GET k", [1, 0, 1, 0, 0]),
        ("SET k v EXAT 1002; GET k; GET k", [1, 0, 1, 0, 0]),
        ("SETEX k 2 v; SET k v; GET k", [1, 0, 0, 0, 0]),
        ("SETEX k 2 v; SET k v KEEPTTL; GET k", [0, 0, 1, 0, 0]),
        ("SETEX k 2 v; SET k v NX; GET k", [0, 0, 1, 0, 0]),
        ("SETEX k 2 v; PERSIST k; GET k", [1, 0, 0, 0, 0]),
        ("INCR k; EXPIRE k 3; INCR k; GET k; GET k", [1, 0, 1, 0, 0]),
        ("HSET k f v; EXPIRE k -1; HGET k f", [0, 0, 1, 0, 0]),
        ("MSET a v b v; DEL b c; MGET a b d; GET b", [1, 1, 0, 2, 0]),
        ("DEL k; SET k v XX; GET k", [0, 0, 0, 1, 0]),
        ("SET k v; GETDEL k; GET k", [1, 0, 0, 1, 0]),
        ("SET k v; RENAME k j; GET j; GET k", [1, 0, 0, 1, 0]),
        ("SET k v; FLUSHDB; GET k; FLUSHALL; GET k", [0, 2, 0, 0, 0]),
    ] {
        let run = read(&words("--format redis-monitor"), monitor(commands));
        assert_eq!(run.outcomes(), outcomes, "{commands}");
    }
}

#[test]
fn a_redis_entry_is_as_large_as_its_key_and_value() {
    let run = replay(
        &words("- --json --format redis-monitor --capacity 5B,6B"),
        monitor(r"SET key \xff\n\\ EX 99; GET key"),
    );
    assert_eq!(run.numbers("hits"), [0, 1]);
}

#[test]
fn what_a_smaller_cache_evicts_is_stored_again_on_a_miss() {
    // The server kept both keys, so the log has no second SET.
    let log = monitor("SET a v; SET b v; DEL b; SET c v; GET a; GET a; GET a; GET a");
    let run = replay(
        &words("- --json --format redis-monitor --capacity 1 --policy clock"),
        log,
    );
    let [hits, _, _, _, evicted] = run.outcomes();
    assert!(hits >= 2 && evicted >= 1, "{hits} hits, {evicted} evicted");
}

#[test]
fn twitter_s_misses_store_nothing_and_its_ttls_count() {
    let log = "0,k,1,0,1,get,0\n1,k,1,0,1,get,0\n2,k,1,9,1,add,10\n3,k,1,9,1,add,99\n\
               4,k,1,9,1,get,0\n5,k,1,1,1,incr,0\n12,k,1,0,1,get,0\n13,k,1,9,1,set,0\n\
               999,k,1,9,1,get,0\n999,k,1,0,1,delete,0\n999,k,1,0,1,get,0\n";
    let run = read(&words("--format twitter"), log);
    assert_eq!(run.outcomes(), [2, 1, 1, 2, 0]);
    assert_eq!(run.numbers("writes"), [5]);
    assert_eq!(
        read(&words("--format twitter --ttl 1s"), log).outcomes(),
        [0, 1, 3, 2, 0]
    );
}

#[test]
fn a_table_may_have_an_operation_column() {
    let table = "op,key\nSET,a\nget,a\nDelete,a\nget,a\nget,a\nHEAD,a\n";
    let run = read(&words("--column key --op op"), table);
    assert_eq!(run.outcomes(), [2, 0, 0, 1, 0]);
    run.assert_notes(&["the operation is \"HEAD\": 1"]);
    read(&words("--column key --op op"), "op,key\nset,a\n").assert_fails(&["no reads"]);
}
