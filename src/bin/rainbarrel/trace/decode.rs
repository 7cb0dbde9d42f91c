//! Undoes gzip, zstd and UTF-16, each recognised by its first bytes and not by the file's name.

use std::io::{self, BufRead, BufReader, Chain, Cursor, ErrorKind, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::{Error, Problem};

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// A frame of metadata, which `pzstd` writes first.
const ZSTD_SKIPPABLE: &[u8] = b"\x50\x2a\x4d\x18";
const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (GZIP, "gzip inside another compression"),
    (ZSTD, "zstd inside another compression"),
    (b"\xfd7zXZ\0", "an xz file"),
    (b"BZh91AY&SY", "a bzip2 file"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xff\xfe\0\0", "UTF-32"),
];
/// Enough for any magic number, and for one record of a binary trace.
const PEEK: u64 = 24;

/// A reader whose first bytes can be looked at.
pub(super) struct Peeked<'a>(Chain<Cursor<Vec<u8>>, Box<dyn Read + 'a>>);

impl<'a> Peeked<'a> {
    fn new(mut input: impl Read + 'a) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(PEEK).read_to_end(&mut start)?;
        Ok(Peeked(Cursor::new(start).chain(Box::new(input))))
    }

    pub(super) fn start(&self) -> &[u8] {
        self.0.get_ref().0.get_ref()
    }

    pub(super) fn buffered(self) -> impl BufRead + 'a {
        BufReader::with_capacity(1 << 16, self.0)
    }
}

pub(super) fn decompress<'a>(input: impl Read + 'a) -> io::Result<Peeked<'a>> {
    let input = Peeked::new(input)?;
    let start = input.start();
    // The third byte names the method. A binary trace may start with the first two by chance.
    if start.starts_with(GZIP) && matches!(start.get(2), None | Some(8)) {
        Peeked::new(Gzip(MultiGzDecoder::new(input.0)))
    } else if start.starts_with(ZSTD) || start.starts_with(ZSTD_SKIPPABLE) {
        Peeked::new(Zstd {
            input: input.buffered(),
            frame: FrameDecoder::new(),
        })
    } else {
        Ok(input)
    }
}

/// Text in UTF-8, or in another encoding that extends ASCII.
pub(super) struct Text<'a> {
    pub(super) input: Box<dyn BufRead + 'a>,
    pub(super) was_utf16: bool,
}

pub(super) fn text(input: Peeked<'_>) -> Result<Text<'_>, Error> {
    let start = input.start();
    if let Some((_, format)) = OTHER_FORMATS
        .iter()
        .find(|(magic, _)| start.starts_with(magic))
    {
        return Err(Problem::OtherFormat(format).into());
    }
    let was_utf16 = matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    let decoded = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .build(input.0);
    Ok(Text {
        input: Box::new(BufReader::with_capacity(1 << 16, decoded)),
        was_utf16,
    })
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

/// Reads every frame, and checks each. The library's own reader stops after the first.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    fn decode_more(&mut self) -> Result<(), Box<dyn std::error::Error>> {
        if !self.frame.is_finished() {
            let one_block = BlockDecodingStrategy::UptoBlocks(1);
            self.frame.decode_blocks(&mut self.input, one_block)?;
            return Ok(());
        }
        match self.frame.reset(&mut self.input) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let skipped =
                    io::copy(&mut (&mut self.input).take(length.into()), &mut io::sink())?;
                (skipped == u64::from(length))
                    .then_some(())
                    .ok_or("a frame ends early".into())
            }
            result => Ok(result?),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if self.frame.is_finished() {
                let stored = self.frame.get_checksum_from_data();
                if stored.is_some() && stored != self.frame.get_calculated_checksum() {
                    return Err(io::Error::other(
                        "the zstd data is damaged (wrong checksum)",
                    ));
                }
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
            }
            self.decode_more().map_err(|error| {
                io::Error::other(format!("the zstd data is cut off or damaged ({error})"))
            })?;
        }
        self.frame.read(buffer)
    }
}
