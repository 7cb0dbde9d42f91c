//! The commands that are sent for a key. Keys and values are only ever arguments.

use redis::{Cmd, Pipeline};
use std::time::Duration;

/// Compare-and-swap; an empty replacement deletes. It is short enough to send whole each time,
/// so a server that has lost its scripts never answers `NOSCRIPT`.
const SWAP: &str = "if redis.call('GET',KEYS[1])~=ARGV[1] then return 0 end \
    if ARGV[2]=='' then redis.call('DEL',KEYS[1]) \
    else redis.call('SET',KEYS[1],ARGV[2],'PX',ARGV[3]) end \
    return 1";

#[derive(Clone, Copy)]
pub(super) enum Command<'a> {
    /// Gives the content and its time to live. If the key changes between the two, the
    /// invalidation keeps the pair from being stored.
    Read,
    Set {
        bytes: &'a [u8],
        time_to_live: Duration,
    },
    /// Gives `OK` if the key was absent.
    SetIfAbsent {
        bytes: &'a [u8],
        time_to_live: Duration,
    },
    /// Gives 1 if the key held `expected`. With no `bytes` it deletes the key.
    Swap {
        expected: &'a [u8],
        bytes: &'a [u8],
        time_to_live: Duration,
    },
    Delete,
}

impl Command<'_> {
    /// How many replies it has, without those to `ASKING`.
    pub(super) fn replies(self) -> usize {
        match self {
            Self::Read => 2,
            _ => 1,
        }
    }

    /// `is_importing` lets a primary answer for a slot that is still moving to it.
    pub(super) fn append(self, key: &str, is_importing: bool, pipeline: &mut Pipeline) {
        let mut add = |name: &str, arguments: &[&[u8]]| {
            if is_importing {
                pipeline.cmd("ASKING");
            }
            let size = name.len()
                + arguments
                    .iter()
                    .map(|argument| argument.len())
                    .sum::<usize>();
            let mut command = Cmd::with_capacity(1 + arguments.len(), size);
            command.arg(name).arg(arguments);
            pipeline.add_command(command);
        };
        let millis = |time: Duration| time.as_millis().to_string().into_bytes();
        let key = key.as_bytes();
        match self {
            Self::Read => {
                add("GET", &[key]);
                add("PTTL", &[key]);
            }
            Self::Set {
                bytes,
                time_to_live,
            } => add("SET", &[key, bytes, b"PX", &millis(time_to_live)]),
            Self::SetIfAbsent {
                bytes,
                time_to_live,
            } => add("SET", &[key, bytes, b"NX", b"PX", &millis(time_to_live)]),
            Self::Swap {
                expected,
                bytes,
                time_to_live,
            } => {
                add(
                    "EVAL",
                    &[
                        SWAP.as_bytes(),
                        b"1",
                        key,
                        expected,
                        bytes,
                        &millis(time_to_live),
                    ],
                );
            }
            Self::Delete => add("DEL", &[key]),
        }
    }
}
