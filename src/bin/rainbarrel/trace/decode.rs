//! Undoes gzip and UTF-16, each recognised by its first bytes and not by the file's name.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::{Error, Problem};

const GZIP: &[u8] = b"\x1f\x8b";
const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (GZIP, "gzip inside gzip"),
    (b"\x28\xb5\x2f\xfd", "a zstd file"),
    (b"\xfd7zXZ\0", "an xz file"),
    (b"BZh91AY&SY", "a bzip2 file"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xff\xfe\0\0", "UTF-32"),
];

pub(super) fn text<'a>(input: impl Read + 'a) -> Result<Box<dyn BufRead + 'a>, Error> {
    let (mut start, mut input) = peek(input)?;
    if start.starts_with(GZIP) {
        (start, input) = peek(Gzip(MultiGzDecoder::new(input)))?;
    }
    if let Some((_, format)) = OTHER_FORMATS
        .iter()
        .find(|(magic, _)| start.starts_with(magic))
    {
        return Err(Problem::OtherFormat(format).into());
    }
    let input = BufReader::with_capacity(1 << 16, input);
    let unit_from_bytes = match start[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(Box::new(input)),
    };
    Ok(Box::new(BufReader::new(Utf16 {
        input,
        unit_from_bytes,
        pending: Cursor::default(),
    })))
}

/// The first bytes, and a reader that still yields them.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(10).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Words the decoder's errors for someone who has a file to fix.
struct Gzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::other("the gzip data is cut off (truncated)"),
            ErrorKind::InvalidInput | ErrorKind::InvalidData => {
                io::Error::other(format!("the gzip data is damaged ({error})"))
            }
            _ => error,
        })
    }
}

/// Reads UTF-16 as UTF-8, one character at a time, so that an error falls on the right line.
struct Utf16<R> {
    input: R,
    unit_from_bytes: fn([u8; 2]) -> u16,
    pending: Cursor<Vec<u8>>,
}

impl<R: BufRead> Utf16<R> {
    fn unit(&mut self) -> io::Result<u16> {
        let mut bytes = [0; 2];
        match self.input.read_exact(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(io::Error::other(
                "the UTF-16 text is cut off within a character",
            )),
            result => result.map(|()| (self.unit_from_bytes)(bytes)),
        }
    }

    fn character(&mut self) -> io::Result<char> {
        let first = self.unit()?;
        if let Some(character) = char::from_u32(first.into()) {
            return Ok(character);
        }
        let pair = char::decode_utf16([first, self.unit()?])
            .next()
            .and_then(Result::ok);
        pair.ok_or_else(|| io::Error::other("this is binary data or damaged UTF-16, not text"))
    }
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let used_up = self.pending.position() == self.pending.get_ref().len() as u64;
        if used_up && !self.input.fill_buf()?.is_empty() {
            let character = self.character()?;
            self.pending.set_position(0);
            let bytes = self.pending.get_mut();
            bytes.resize(character.len_utf8(), 0);
            character.encode_utf8(bytes);
        }
        self.pending.read(buffer)
    }
}
