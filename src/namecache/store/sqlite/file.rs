//! Opening a database file, without harming one that turns out to be damaged or somebody else's.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::namecache::{StoreError, StoreErrorKind};

/// How long a service that is just exiting gets to let go of the file.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const SMALLEST_PAGE: u64 = 512;

/// GNUnet's own layout, less the index that `directory` replaces. The table's name carries the
/// format's version.
const SCHEMA: &str = "
    BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS ns096blocks
        (query BLOB NOT NULL, block BLOB NOT NULL, expiration_time INT8 NOT NULL);
    CREATE INDEX IF NOT EXISTS ir_block_expiration ON ns096blocks (expiration_time);
    COMMIT;";

/// The first two give the durability of GNUnet's service.
const SETTINGS: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA journal_size_limit = 8388608;
    PRAGMA cache_size = -8192;";

pub(super) fn open(path: &Path) -> Result<Connection, StoreError> {
    // SQLite gives names such as ":memory:" and "file:x" a meaning, but never an absolute one.
    let path = std::path::absolute(path).map_err(other)?;
    prepare_place(&path)?;
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
        | OpenFlags::SQLITE_OPEN_CREATE
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(&path, flags).map_err(explain)?;
    if connection.is_readonly(rusqlite::MAIN_DB).map_err(explain)? {
        return Err(other("no permission to write to it"));
    }
    write_log_back_on_close(&connection, false)?;
    connection.busy_timeout(LOCK_TIMEOUT).map_err(explain)?;
    connection
        .execute_batch("PRAGMA locking_mode = EXCLUSIVE")
        .map_err(explain)?;
    check_contents(&connection)?;
    connection.execute_batch(SETTINGS).map_err(explain)?;
    connection.execute_batch(SCHEMA).map_err(explain)?;
    write_log_back_on_close(&connection, true)?;
    Ok(connection)
}

/// Even a connection that only read would otherwise change the file when it closes.
pub(super) fn write_log_back_on_close(
    connection: &Connection,
    write: bool,
) -> Result<(), StoreError> {
    let skip = DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
    connection
        .set_db_config(skip, !write)
        .map(drop)
        .map_err(explain)
}

fn prepare_place(path: &Path) -> Result<(), StoreError> {
    match fs::metadata(path) {
        Ok(found) if !found.is_file() => Err(other("it is not a regular file")),
        // SQLite would take a file of one byte for an empty one, and overwrite it.
        Ok(found) if (1..SMALLEST_PAGE).contains(&found.len()) => {
            Err(damaged("it is too short to be a database"))
        }
        Ok(_) => Ok(()),
        Err(_) => path
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .map_err(|error| other(format_args!("cannot create its folder: {error}"))),
    }
}

fn check_contents(connection: &Connection) -> Result<(), StoreError> {
    let (objects, known_columns): (i64, i64) = connection
        .query_row(
            "SELECT (SELECT count(*) FROM sqlite_schema),
                    (SELECT count(*) FROM pragma_table_info('ns096blocks')
                     WHERE name IN ('query', 'block', 'expiration_time'))",
            [],
            |row| Ok((row.get(0)?, row.get(1)?)),
        )
        .map_err(explain)?;
    if objects > 0 && known_columns != 3 {
        let message = "it belongs to something else, as it lacks NAMECACHE's table ns096blocks";
        return Err(StoreError::new(StoreErrorKind::Damaged, message));
    }
    let verdict: String = connection
        .query_row("PRAGMA quick_check(1)", [], |row| row.get(0))
        .map_err(explain)?;
    if verdict == "ok" {
        Ok(())
    } else {
        Err(damaged(format_args!("{verdict:?}")))
    }
}

pub(super) fn explain(error: rusqlite::Error) -> StoreError {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(error),
        Some(ErrorCode::DiskFull) => StoreError::new(StoreErrorKind::Full, "the disk is full"),
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => StoreError::new(
            StoreErrorKind::InUse,
            "it is in use; is another service running?",
        ),
        _ => other(error),
    }
}

fn damaged(cause: impl std::fmt::Display) -> StoreError {
    let advice = "move it and any -wal file away to start with an empty cache";
    StoreError::new(
        StoreErrorKind::Damaged,
        format!("it is damaged ({cause}); {advice}"),
    )
}

pub(super) fn other(cause: impl std::fmt::Display) -> StoreError {
    StoreError::new(StoreErrorKind::Other, cause.to_string())
}
