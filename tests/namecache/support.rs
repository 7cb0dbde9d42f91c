//! Blocks to test with, and a client that sends whatever it is told to.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use rainbarrel::namecache::wire::{self, Response};
use rainbarrel::namecache::{Block, Query};

/// How long anything may take on a loaded machine before a test gives up.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const SECOND: u64 = 1_000_000;
/// The year 2200, in microseconds.
pub(crate) const FAR: u64 = 7_258_118_400 * SECOND;

pub(crate) const STOCK_DATABASE: &[u8] = include_bytes!("fixtures/gnunet-0.19.3.db");

/// A PKEY and an EDKEY block that GNUnet signed. They expire at [`FAR`].
pub(crate) fn genuine_blocks() -> [Block; 2] {
    let files: [&[u8]; 2] = [
        include_bytes!("fixtures/pkey.block"),
        include_bytes!("fixtures/edkey.block"),
    ];
    files.map(|bytes| Block::parse(bytes).unwrap())
}

/// `block`, claiming to last for ever.
pub(crate) fn forged(block: &Block) -> Block {
    let mut bytes = block.as_bytes().to_vec();
    bytes[104..112].fill(0xff);
    Block::parse(&bytes).unwrap()
}

/// An unsigned block. Equal `key`s give equal queries.
pub(crate) fn block_with(key: u64, expiry: u64, records: &[u8]) -> Block {
    let mut bytes = vec![0; Block::MIN_LEN];
    bytes[..4].copy_from_slice(&((Block::MIN_LEN + records.len()) as u32).to_be_bytes());
    bytes[4..8].copy_from_slice(&65_556u32.to_be_bytes());
    bytes[8..16].copy_from_slice(&key.to_be_bytes());
    bytes[104..].copy_from_slice(&expiry.to_be_bytes());
    bytes.extend_from_slice(records);
    Block::parse(&bytes).unwrap()
}

pub(crate) fn block(key: u64, expiry: u64) -> Block {
    block_with(key, expiry, b"records")
}

pub(crate) fn sized_block(key: u64, length: usize) -> Block {
    block_with(key, FAR, &vec![key as u8; length - Block::MIN_LEN])
}

pub(crate) fn query(key: u64) -> Query {
    block(key, FAR).query()
}

/// Any message at all, with a truthful size.
pub(crate) fn message(kind: u16, id: u32, body: &[u8]) -> Vec<u8> {
    let size = u16::try_from(8 + body.len()).unwrap();
    [
        &size.to_be_bytes()[..],
        &kind.to_be_bytes(),
        &id.to_be_bytes(),
        body,
    ]
    .concat()
}

pub(crate) fn lookup_message(id: u32, query: &Query) -> Vec<u8> {
    let mut bytes = Vec::new();
    wire::write_lookup(&mut bytes, id, query);
    bytes
}

pub(crate) fn store_message(id: u32, block: &Block) -> Vec<u8> {
    let mut bytes = Vec::new();
    wire::write_store(&mut bytes, id, block);
    bytes
}

#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// One whole message, or `None` if the other side has hung up.
pub(crate) fn read_message(stream: &mut impl Read) -> Option<Vec<u8>> {
    let mut read = |bytes: &mut [u8]| match stream.read_exact(bytes) {
        Ok(()) => Some(()),
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
            ) =>
        {
            None
        }
        Err(error) => panic!("no message came: {error}"),
    };
    let mut bytes = vec![0; 2];
    read(&mut bytes)?;
    bytes.resize(u16::from_be_bytes([bytes[0], bytes[1]]).into(), 0);
    read(&mut bytes[2..])?;
    Some(bytes)
}

pub(crate) struct Raw(pub(crate) UnixStream);

impl Raw {
    pub(crate) fn try_connect(socket: &Path) -> Option<Self> {
        let stream = UnixStream::connect(socket).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Some(Self(stream))
    }

    pub(crate) fn connect(socket: &Path) -> Self {
        wait_for("the service to listen", || Self::try_connect(socket))
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub(crate) fn reply(&mut self) -> Option<Response> {
        read_message(&mut self.0).map(|bytes| Response::parse(&bytes).unwrap().unwrap().0)
    }

    pub(crate) fn store(&mut self, block: &Block) -> i32 {
        self.send(&store_message(7, block));
        match self.reply() {
            Some(Response::Store { id: 7, result }) => result,
            other => panic!("not the reply to a store: {other:?}"),
        }
    }

    pub(crate) fn lookup(&mut self, query: &Query) -> Option<Block> {
        self.send(&lookup_message(8, query));
        match self.reply() {
            Some(Response::Lookup {
                id: 8,
                block: Ok(block),
            }) => block,
            other => panic!("not the reply to a lookup: {other:?}"),
        }
    }
}
