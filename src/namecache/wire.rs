//! NAMECACHE messages, parsed from and written to plain bytes.
//!
//! A stream has no handshake. Each message starts with its size (`u16`), its type (`u16`) and a
//! request id (`u32`), all big-endian. A [`WireError`] means that the stream cannot be followed any
//! further. A bad block inside a good message is only that message's problem, and is reported in it.
//!
//! ```
//! use rainbarrel::namecache::Query;
//! use rainbarrel::namecache::wire::{self, Request};
//!
//! let query = Query::from([7; 64]);
//! let mut stream = Vec::new();
//! wire::write_lookup(&mut stream, 1, &query);
//!
//! assert_eq!(Request::parse(&stream[..10])?, None);
//! assert_eq!(Request::parse(&stream)?, Some((Request::Lookup { id: 1, query }, 72)));
//! # Ok::<(), wire::WireError>(())
//! ```

use super::{Block, BlockError, Query};

const LOOKUP_BLOCK: u16 = 431;
const LOOKUP_BLOCK_RESPONSE: u16 = 432;
const BLOCK_CACHE: u16 = 433;
const BLOCK_CACHE_RESPONSE: u16 = 434;

const HEADER_LEN: usize = 8;
const EXPIRY_LEN: usize = 8;

/// The `result` of a store that succeeded. Every other value is a failure.
pub const STORED: i32 = 1;
/// The `result` of a store that failed.
pub const FAILED: i32 = -1;

/// A message from a client.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// LOOKUP_BLOCK, type 431.
    Lookup {
        /// The id to reply with.
        id: u32,
        /// The key to look under.
        query: Query,
    },
    /// BLOCK_CACHE, type 433.
    Store {
        /// The id to reply with.
        id: u32,
        /// The block to keep, or what is wrong with it.
        block: Result<Block, BlockError>,
    },
}

impl Request {
    /// Parses the message at the start of `bytes`, and says how many bytes it took.
    /// Returns `None` until all of it is there.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, WireError> {
        Ok(
            Frame::split(bytes, [LOOKUP_BLOCK, BLOCK_CACHE])?.and_then(|frame| {
                let Frame { kind, id, body } = frame;
                let request = if kind == LOOKUP_BLOCK {
                    Self::Lookup {
                        id,
                        query: Query::from(*body.first_chunk()?),
                    }
                } else {
                    // Clients leave the message's expiry at 0; only the block's own counts.
                    Self::Store {
                        id,
                        block: Block::parse(body.get(EXPIRY_LEN..)?),
                    }
                };
                Some((request, HEADER_LEN + body.len()))
            }),
        )
    }
}

/// A message from the service.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// LOOKUP_BLOCK_RESPONSE, type 432.
    Lookup {
        /// The id of the request.
        id: u32,
        /// The block, `None` for a miss, or what is wrong with it.
        block: Result<Option<Block>, BlockError>,
    },
    /// BLOCK_CACHE_RESPONSE, type 434.
    Store {
        /// The id of the request.
        id: u32,
        /// [`STORED`], or a failure.
        result: i32,
    },
}

impl Response {
    /// Parses the message at the start of `bytes`, and says how many bytes it took.
    /// Returns `None` until all of it is there.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, WireError> {
        Ok(
            Frame::split(bytes, [LOOKUP_BLOCK_RESPONSE, BLOCK_CACHE_RESPONSE])?.and_then(|frame| {
                let Frame { kind, id, body } = frame;
                let response = if kind == BLOCK_CACHE_RESPONSE {
                    Self::Store {
                        id,
                        result: i32::from_be_bytes(*body.first_chunk()?),
                    }
                } else {
                    let block = match body.get(EXPIRY_LEN..)? {
                        [] => Ok(None),
                        block => Block::parse(block).map(Some),
                    };
                    Self::Lookup { id, block }
                };
                Some((response, HEADER_LEN + body.len()))
            }),
        )
    }

    /// The id of the request that this answers.
    pub fn id(&self) -> u32 {
        match self {
            Self::Lookup { id, .. } | Self::Store { id, .. } => *id,
        }
    }
}

/// A whole message whose size suits its type.
struct Frame<'a> {
    kind: u16,
    id: u32,
    body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Judges a message by its first four bytes, so that nobody waits for the rest of a bad one.
    fn split(bytes: &'a [u8], expected: [u16; 2]) -> Result<Option<Self>, WireError> {
        let Some(&[size_high, size_low, kind_high, kind_low]) = bytes.first_chunk() else {
            return Ok(None);
        };
        let size = u16::from_be_bytes([size_high, size_low]);
        let kind = u16::from_be_bytes([kind_high, kind_low]);
        if !expected.contains(&kind) {
            return Err(WireError::UnexpectedType(kind));
        }
        let size_suits = match kind {
            LOOKUP_BLOCK => size == 72,
            BLOCK_CACHE_RESPONSE => size == 12,
            _ => usize::from(size) >= HEADER_LEN + EXPIRY_LEN,
        };
        if !size_suits {
            return Err(WireError::WrongSize { kind, size });
        }
        let rest = bytes
            .get(4..usize::from(size))
            .and_then(<[u8]>::split_first_chunk);
        Ok(rest.map(|(id, body)| Self {
            kind,
            id: u32::from_be_bytes(*id),
            body,
        }))
    }
}

/// Appends a LOOKUP_BLOCK message.
pub fn write_lookup(out: &mut Vec<u8>, id: u32, query: &Query) {
    write_frame(out, LOOKUP_BLOCK, id, query.as_bytes(), &[]);
}

/// Appends a BLOCK_CACHE message.
pub fn write_store(out: &mut Vec<u8>, id: u32, block: &Block) {
    write_frame(out, BLOCK_CACHE, id, &[0; EXPIRY_LEN], block.as_bytes());
}

/// Appends a LOOKUP_BLOCK_RESPONSE message: a hit, or a miss for `None`.
pub fn write_lookup_response(out: &mut Vec<u8>, id: u32, block: Option<&Block>) {
    let expiry = block.map_or(0, Block::expiry_micros).to_be_bytes();
    write_frame(
        out,
        LOOKUP_BLOCK_RESPONSE,
        id,
        &expiry,
        block.map_or(&[], Block::as_bytes),
    );
}

/// Appends a BLOCK_CACHE_RESPONSE message.
pub fn write_store_response(out: &mut Vec<u8>, id: u32, result: i32) {
    write_frame(out, BLOCK_CACHE_RESPONSE, id, &result.to_be_bytes(), &[]);
}

// The size of every message fits its field.
const _: () = assert!(HEADER_LEN + EXPIRY_LEN + Block::MAX_LEN == u16::MAX as usize);

fn write_frame(out: &mut Vec<u8>, kind: u16, id: u32, fixed: &[u8], block: &[u8]) {
    let size = HEADER_LEN + fixed.len() + block.len();
    out.reserve(size);
    out.extend_from_slice(&(size as u16).to_be_bytes());
    out.extend_from_slice(&kind.to_be_bytes());
    out.extend_from_slice(&id.to_be_bytes());
    out.extend_from_slice(fixed);
    out.extend_from_slice(block);
}

/// Why a stream cannot be followed any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The message has a type that this side of a connection never receives.
    #[error("unexpected message type {0}")]
    UnexpectedType(u16),
    /// The message has a size that its type does not allow.
    #[error("a message of type {kind} cannot have {size} bytes")]
    WrongSize {
        /// Its type.
        kind: u16,
        /// Its size field.
        size: u16,
    },
}
