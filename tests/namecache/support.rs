//! Blocks to test with, and a client that sends whatever it is told to.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rainbarrel::namecache::wire::{self, Response};
use rainbarrel::namecache::{Block, Query};
use rusqlite::{Connection, params};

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

/// A block of 1,000 bytes. The order of their expiries is not that of their keys.
pub(crate) fn scattered_block(key: u64) -> Block {
    block_with(key, FAR + key * 7919 % 10_007, &[key as u8; 888])
}

pub(crate) fn insert_row(database: &Connection, block: &Block) -> rusqlite::Result<usize> {
    let (query, expiry) = (block.query(), block.expiry_micros() as i64);
    let row = params![query.as_bytes(), block.as_bytes(), expiry];
    database.execute("INSERT INTO ns096blocks VALUES (?, ?, ?)", row)
}

/// Writes GNUnet's database, with `count` scattered blocks after its own rows.
pub(crate) fn write_stock_database(path: &Path, count: u64) {
    fs::write(path, STOCK_DATABASE).unwrap();
    let database = Connection::open(path).unwrap();
    database
        .execute_batch("PRAGMA synchronous = OFF; BEGIN")
        .unwrap();
    (0..count).for_each(|key| _ = insert_row(&database, &scattered_block(key)).unwrap());
    database.execute_batch("COMMIT").unwrap();
}

/// Flips a bit in the expiry column of the row that holds `block`, which follows the block's bytes.
pub(crate) fn flip_expiry_bit(file: &mut [u8], block: &Block, bit: usize) {
    let row = [block.as_bytes(), &block.expiry_micros().to_be_bytes()].concat();
    let start = file.windows(row.len()).rposition(|bytes| bytes == row);
    file[start.unwrap() + block.as_bytes().len() + bit / 8] ^= 1 << (bit % 8);
}

pub(crate) fn log_of(database: &Path) -> PathBuf {
    database.with_file_name(format!("{}-wal", database.file_name().unwrap().display()))
}

pub(crate) fn size_of_file(path: &Path) -> u64 {
    path.metadata().map_or(0, |file| file.len())
}

/// Checks, with none of our code, that the file is sound and has a row for each of `blocks`.
#[track_caller]
pub(crate) fn assert_file_holds(path: &Path, blocks: &[Block]) {
    let database = Connection::open(path).unwrap();
    let verdict = database.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0));
    assert_eq!(verdict.unwrap(), "ok");
    let mut select = database.prepare("SELECT block FROM ns096blocks").unwrap();
    let rows = select.query_map([], |row| row.get(0)).unwrap();
    let rows: std::collections::HashSet<Vec<u8>> = rows.map(Result::unwrap).collect();
    for block in blocks {
        assert!(rows.contains(block.as_bytes()), "{block:?} is lost");
    }
}
