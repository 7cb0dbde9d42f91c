//! What only the SQLite store has to get right.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::task::Poll;

use rainbarrel::namecache::{Block, Query, SqliteOptions, SqliteStore, Store, StoreErrorKind};
use rusqlite::{Connection, params};
use tempfile::TempDir;

use crate::support::*;

fn file_holding(bytes: &[u8]) -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("sqlite.db");
    fs::write(&path, bytes).unwrap();
    (folder, path)
}

/// GNUnet's database with more rows, added as its service would: unchecked.
fn stock_database_with(rows: &[(Query, &[u8], i64)]) -> (TempDir, PathBuf) {
    let (folder, path) = file_holding(STOCK_DATABASE);
    let database = Connection::open(&path).unwrap();
    for (query, block, expiry) in rows {
        database
            .execute(
                "INSERT INTO ns096blocks VALUES (?, ?, ?)",
                params![query.as_bytes(), block, expiry],
            )
            .unwrap();
    }
    (folder, path)
}

fn filled(blocks: u64) -> (TempDir, PathBuf) {
    let (folder, path) = file_holding(&[]);
    SqliteStore::open(&path)
        .unwrap()
        .cache_blocks((0..blocks).map(|key| sized_block(key, 1000)).collect())
        .unwrap();
    (folder, path)
}

#[test]
fn it_serves_and_extends_the_database_that_gnunet_wrote() {
    let (_folder, path) = file_holding(STOCK_DATABASE);
    let store = SqliteStore::open(&path).unwrap();
    for block in genuine_blocks() {
        assert_eq!(store.lookup_block(&block.query()).unwrap(), Some(block));
    }
    assert_eq!(store.block_count().unwrap(), 4);
    // This replaces both rows under its query, and purges the expired one.
    store.cache_block(genuine_blocks()[1].clone()).unwrap();
    assert_eq!(store.block_count().unwrap(), 2);
}

#[test]
fn a_new_database_has_gnunets_layout_but_for_the_index_that_gnunet_rebuilds() {
    let layout = |path: &PathBuf| {
        let database = Connection::open(path).unwrap();
        let mut statement = database
            .prepare("SELECT sql FROM sqlite_schema ORDER BY name")
            .unwrap();
        let rows = statement
            .query_map([], |row| row.get::<_, String>(0))
            .unwrap();
        rows.map(|sql| sql.unwrap().replace(char::is_whitespace, ""))
            .collect::<Vec<_>>()
    };
    let (folder, theirs) = file_holding(STOCK_DATABASE);
    let ours = folder.path().join("new/folder/file:sqlite.db");
    SqliteStore::open(&ours)
        .unwrap()
        .cache_block(block(1, u64::MAX))
        .unwrap();
    let mut expected = layout(&theirs);
    expected.retain(|sql| !sql.contains("ir_query_hash"));
    assert_eq!((layout(&ours), expected.len()), (expected.clone(), 2));

    let read = |row: &rusqlite::Row<'_>| {
        Ok((
            row.get::<_, [u8; 64]>(0)?,
            row.get::<_, Vec<u8>>(1)?,
            row.get(2)?,
        ))
    };
    let row = Connection::open(&ours)
        .unwrap()
        .query_row("SELECT * FROM ns096blocks", [], read)
        .unwrap();
    assert_eq!(
        row,
        (
            *query(1).as_bytes(),
            block(1, u64::MAX).as_bytes().to_vec(),
            i64::MAX
        )
    );
}

#[test]
fn it_reads_past_the_bad_rows_that_gnunet_accepts() {
    let (good, late, latest) = (block(1, FAR), block(2, u64::MAX - 1), block(2, u64::MAX));
    let (_folder, path) = stock_database_with(&[
        (query(1), good.as_bytes(), FAR as i64),
        (query(1), &good.as_bytes()[..50], i64::MAX),
        (query(1), latest.as_bytes(), i64::MAX),
        (query(2), latest.as_bytes(), i64::MAX),
        (query(2), late.as_bytes(), i64::MAX),
        (query(3), &[], i64::MAX),
    ]);
    let store = SqliteStore::open(&path).unwrap();
    let found = [1, 2, 3].map(|key| store.lookup_block(&query(key)).unwrap());
    assert_eq!(found, [Some(good), Some(latest), None]);
    store.cache_block(block(3, FAR)).unwrap();
    assert_eq!(store.lookup_block(&query(3)).unwrap(), Some(block(3, FAR)));
}

#[test]
fn a_forged_row_cannot_lock_out_the_real_block_when_signatures_count() {
    let [real, _] = genuine_blocks();
    let (_folder, path) =
        stock_database_with(&[(real.query(), forged(&real).as_bytes(), i64::MAX)]);
    assert_eq!(
        SqliteStore::open(&path)
            .unwrap()
            .lookup_block(&real.query())
            .unwrap(),
        Some(forged(&real))
    );

    let store = SqliteOptions::new()
        .verify_signatures(true)
        .open(&path)
        .unwrap();
    assert_eq!(
        store.lookup_block(&real.query()).unwrap().as_ref(),
        Some(&real)
    );
    store.cache_block(real.clone()).unwrap();
    drop(store);
    assert_eq!(
        SqliteStore::open(&path)
            .unwrap()
            .lookup_block(&real.query())
            .unwrap(),
        Some(real)
    );
}

#[test]
fn misses_and_repeated_hits_are_answered_from_memory() {
    let (_folder, path) = filled(10);
    let store = SqliteStore::open(&path).unwrap();
    assert_eq!(store.lookup_without_waiting(&query(10)), Poll::Ready(None));
    assert_eq!(store.lookup_without_waiting(&query(1)), Poll::Pending);
    store.lookup_block(&query(1)).unwrap();
    assert_eq!(
        store.lookup_without_waiting(&query(1)),
        Poll::Ready(Some(sized_block(1, 1000)))
    );
}

#[test]
fn a_file_over_the_limit_is_cut_down_to_its_newest_blocks() {
    let (_folder, path) = filled(3000);
    let store = SqliteOptions::new()
        .max_file_bytes(1 << 20)
        .open(&path)
        .unwrap();
    assert!(path.metadata().unwrap().len() <= 1 << 20);
    let kept: Vec<_> = (0..3000)
        .filter(|&key| store.lookup_block(&query(key)).unwrap().is_some())
        .collect();
    assert!(kept.len() > 500);
    assert_eq!(kept, (3000 - kept.len() as u64..3000).collect::<Vec<_>>());
}

#[test]
fn blocks_that_last_for_ever_do_not_keep_others_out() {
    let (_folder, path) = file_holding(&[]);
    let store = SqliteOptions::new()
        .max_file_bytes(1 << 20)
        .open(&path)
        .unwrap();
    store
        .cache_blocks((0..5000).map(|key| block(key, u64::MAX)).collect())
        .unwrap();
    store
        .cache_blocks((5000..6000).map(|key| block(key, FAR)).collect())
        .unwrap();
    assert!((5000..6000).all(|key| store.lookup_block(&query(key)).unwrap().is_some()));
    drop(store);
    assert!(path.metadata().unwrap().len() <= 1 << 20);
}

#[test]
fn a_damaged_or_foreign_file_is_refused_and_left_alone() {
    let (_folder, sound) = filled(100);
    let sound = fs::read(sound).unwrap();
    let mut scribbled = sound.clone();
    scribbled[40_960..49_152].fill(0x55);
    let (_folder, foreign) = file_holding(&[]);
    Connection::open(&foreign)
        .unwrap()
        .execute_batch("CREATE TABLE accounts (owner TEXT)")
        .unwrap();
    let foreign = fs::read(foreign).unwrap();

    for bytes in [
        b"x",
        &[b'x'; 9000][..],
        &[0; 9000],
        &sound[..20_000],
        &scribbled,
        &foreign,
    ] {
        let (_folder, path) = file_holding(bytes);
        let error = SqliteStore::open(&path).unwrap_err();
        assert_eq!(error.kind(), StoreErrorKind::Damaged, "{error}");
        assert!(error.to_string().contains("sqlite.db"), "{error}");
        assert!(fs::read(&path).unwrap() == bytes, "changed after: {error}");
    }
}

#[test]
fn damage_that_appears_later_fails_every_store_and_ends_all_writing() {
    // More than SQLite keeps in its own cache, so it has to read the file again.
    let (_folder, path) = file_holding(&[]);
    SqliteStore::open(&path)
        .unwrap()
        .cache_blocks(
            (0..200)
                .map(|key| sized_block(key, Block::MAX_LEN))
                .collect(),
        )
        .unwrap();
    let store = SqliteStore::open(&path).unwrap();
    store.cache_block(block(200, FAR)).unwrap();
    let length = path.metadata().unwrap().len() as usize;
    fs::File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .write_all_at(&vec![0x55; length - 4096], 4096)
        .unwrap();
    let damaged = fs::read(&path).unwrap();

    let error = (0..200)
        .find_map(|key| store.lookup_block(&query(key)).err())
        .expect("damage shows");
    assert_eq!(error.kind(), StoreErrorKind::Damaged);
    assert_eq!(
        store.cache_block(block(201, FAR)).unwrap_err().kind(),
        StoreErrorKind::Damaged
    );
    assert_eq!(store.lookup_block(&query(201)).unwrap(), None);
    drop(store);
    assert!(fs::read(&path).unwrap() == damaged);
}

#[test]
fn a_database_has_one_owner_at_a_time() {
    let (_folder, path) = filled(1);
    let first = SqliteStore::open(&path).unwrap();
    assert_eq!(
        SqliteStore::open(&path).unwrap_err().kind(),
        StoreErrorKind::InUse
    );
    first.cache_block(block(1, FAR)).unwrap();
    drop(first);
    assert_eq!(SqliteStore::open(&path).unwrap().block_count().unwrap(), 2);
}

#[track_caller]
fn assert_refused_untouched(path: &PathBuf, cause: &str) {
    let before = fs::read(path).unwrap();
    let error = SqliteStore::open(path).unwrap_err();
    let message = error.to_string();
    assert_eq!(error.kind(), StoreErrorKind::Damaged, "{message}");
    assert!(
        message.contains("sqlite.db") && message.contains(cause),
        "{message}"
    );
    assert!(fs::read(path).unwrap() == before, "changed after: {error}");
}

#[test]
fn any_flipped_bit_in_a_rows_expiry_is_refused() {
    let (_folder, path) = file_holding(&[]);
    write_stock_database(&path, 20);
    let sound = fs::read(&path).unwrap();
    for bit in 0..64 {
        let mut bytes = sound.clone();
        flip_expiry_bit(&mut bytes, &scattered_block(bit as u64 % 20), bit);
        let (_folder, path) = file_holding(&bytes);
        assert_refused_untouched(&path, "expiry");
    }
}

#[test]
fn a_flipped_bit_in_the_index_of_expiries_is_refused() {
    // More entries than one step reads.
    let (_folder, path) = file_holding(&[]);
    let store = SqliteStore::open(&path).unwrap();
    let blocks = (0..2500).map(|key| block(key, FAR + key % 2)).collect();
    store.cache_blocks(blocks).unwrap();
    drop(store);
    let sound = fs::read(&path).unwrap();
    // An entry is an expiry and a rowid.
    for (expiry, rowid, byte) in [(FAR, 301u16, 0), (FAR + 1, 2500, 7), (FAR + 1, 2500, 9)] {
        let entry = [&[3, 6, 2][..], &expiry.to_be_bytes(), &rowid.to_be_bytes()].concat();
        let start = sound.windows(entry.len()).position(|bytes| bytes == entry);
        let mut bytes = sound.clone();
        bytes[start.unwrap() + 3 + byte] ^= 2;
        let (_folder, path) = file_holding(&bytes);
        assert_refused_untouched(&path, "damaged");
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused_unless_its_log_has_the_rest() {
    // The file ends inside a block, where SQLite cannot tell zeros from records.
    let (_folder, path) = file_holding(&[]);
    let large = sized_block(1, Block::MAX_LEN);
    let store = SqliteStore::open(&path).unwrap();
    store.cache_block(large.clone()).unwrap();
    let (unfinished, its_log) = (fs::read(&path).unwrap(), fs::read(log_of(&path)).unwrap());
    drop(store);
    let sound = fs::read(&path).unwrap();
    let store = SqliteStore::open(&path).unwrap();
    store.cache_block(block(2, FAR)).unwrap();
    let later_log = fs::read(log_of(&path)).unwrap();

    for cut in [1, 100, 4095, 4096, 4097] {
        for log in [&[][..], &later_log] {
            let (_folder, path) = file_holding(&sound[..sound.len() - cut]);
            fs::write(log_of(&path), log).unwrap();
            assert_refused_untouched(&path, "damaged");
        }
        // A crash in the middle of a checkpoint leaves this.
        let (_folder, path) = file_holding(&unfinished[..unfinished.len() - cut]);
        fs::write(log_of(&path), &its_log).unwrap();
        let found = SqliteStore::open(&path).unwrap().lookup_block(&query(1));
        assert_eq!(found.unwrap().as_ref(), Some(&large));
    }
}

#[test]
fn a_file_with_no_index_and_no_log_is_taken_over() {
    let (_folder, path) = file_holding(&[]);
    let database = Connection::open(&path).unwrap();
    let table = "CREATE TABLE ns096blocks (query BLOB, block BLOB, expiration_time INT8)";
    database.execute_batch(table).unwrap();
    database.execute_batch("BEGIN").unwrap();
    (0..1500).for_each(|key| _ = insert_row(&database, &scattered_block(key)).unwrap());
    database.execute_batch("COMMIT").unwrap();
    drop(database);
    let original = fs::read(&path).unwrap();
    for limit in [1 << 20, 4 << 20] {
        let (_folder, path) = file_holding(&original);
        let options = SqliteOptions::new().max_file_bytes(limit);
        let store = options.open(&path).unwrap();
        let found = store.lookup_block(&query(1499));
        assert_eq!(found.unwrap(), Some(scattered_block(1499)));
        store.cache_block(block(1500, FAR)).unwrap();
        drop(store);
        assert_file_holds(&path, &[scattered_block(1499), block(1500, FAR)]);
    }
}
