//! The trace reader of `rainbarrel replay`: no input makes it panic, what it returns is consistent,
//! and neither gzip nor the size of the reads changes that.

#![no_main]

#[path = "../../src/bin/rainbarrel/trace/mod.rs"]
mod trace;

use std::io::{self, Read, Write};

use libfuzzer_sys::fuzz_target;
use trace::{Layout, Trace};

const COLUMNS: [Option<&str>; 4] = [None, Some("1"), Some("3"), Some("k")];
const DELIMITERS: [Option<&str>; 4] = [None, Some(","), Some("tab"), Some("whitespace")];

struct ByteByByte<'a>(&'a [u8]);

impl Read for ByteByByte<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(1).read(buffer)
    }
}

fn requests(input: impl Read, layout: &Layout) -> Result<Vec<u32>, String> {
    let Trace {
        requests,
        distinct,
        first_key,
        ..
    } = trace::read(input, layout, &mut |_| {}).map_err(|error| error.to_string())?;
    assert!(!requests.is_empty() && !first_key.is_empty());
    let mut seen = 0;
    for &id in &requests {
        assert!(id <= seen, "keys are numbered in order of first appearance");
        seen = seen.max(id + 1);
    }
    assert_eq!(seen as usize, distinct);
    Ok(requests)
}

fuzz_target!(|data: &[u8]| {
    let Some((&choice, bytes)) = data.split_first() else {
        return;
    };
    let layout = Layout {
        column: COLUMNS[usize::from(choice & 3)].map(|column| column.parse().unwrap()),
        delimiter: DELIMITERS[usize::from(choice >> 2 & 3)]
            .map(|delimiter| delimiter.parse().unwrap()),
        header: choice & 16 != 0,
        skip: (choice >> 6).into(),
    };
    let whole = requests(bytes, &layout);
    if let Err(message) = &whole {
        assert!(!message.contains(char::is_control), "{message:?}");
    }
    if bytes.starts_with(b"\x1f\x8b") {
        // Where damage in gzip is noticed depends on the reads.
        assert_eq!(whole.ok(), requests(ByteByByte(bytes), &layout).ok());
        return;
    }
    assert_eq!(whole, requests(ByteByByte(bytes), &layout));
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    packed.write_all(bytes).unwrap();
    assert_eq!(whole, requests(&packed.finish().unwrap()[..], &layout));
});
