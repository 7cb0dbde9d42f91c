//! SQLite's write-ahead log, as a plain file. SQLite takes no locks on it, so it is safe to open.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

const HEADER_LEN: usize = 32;
const FRAME_HEADER_LEN: usize = 24;

/// SQLite names the files that belong to a database in this way.
pub(super) fn with_suffix(database: &Path, suffix: &str) -> PathBuf {
    let mut name = database.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(super) fn path_for(database: &Path) -> PathBuf {
    with_suffix(database, "-wal")
}

/// The numbers of the pages that have a frame in the log. Checksums are not verified, so the pages
/// of an unfinished commit are among them.
pub(super) fn pages(database: &Path, page_size: u64) -> io::Result<HashSet<u64>> {
    let mut pages = HashSet::new();
    let mut log = match File::open(path_for(database)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(pages),
        log => log?,
    };
    let frame_len = FRAME_HEADER_LEN as u64 + page_size;
    let frames = log.metadata()?.len().saturating_sub(HEADER_LEN as u64) / frame_len;
    if frames == 0 {
        return Ok(pages);
    }
    let mut header = [0; HEADER_LEN];
    log.read_exact(&mut header)?;
    for _ in 0..frames {
        let mut frame = [0; FRAME_HEADER_LEN];
        log.read_exact(&mut frame)?;
        // The salt changes when the log starts again from the top, which disowns older frames.
        if frame[8..16] != header[16..24] {
            break;
        }
        pages.insert(u32::from_be_bytes([frame[0], frame[1], frame[2], frame[3]]).into());
        log.seek(SeekFrom::Current(page_size as i64))?;
    }
    Ok(pages)
}
