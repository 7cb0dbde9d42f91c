//! The trace reader of `rainbarrel replay`, in every format: no input makes it panic, what it returns
//! is consistent, and neither compression, the size of the reads nor the way that the text was
//! saved changes that.
//!
//! The first three bytes choose the options. The rest is the file, or edits to a sample of the
//! format, since a short run would never find a valid line by itself.

#![no_main]

#[allow(
    dead_code,
    unused_imports,
    reason = "the rest of the program uses more of it"
)]
#[path = "../../src/bin/rainbarrel/trace/mod.rs"]
mod trace;

use std::io::{self, Read, Write};

use libfuzzer_sys::fuzz_target;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use trace::{Event, Format, Layout, Observer, Op, Reader, Sampling, Selection, Ttl};

const COLUMNS: [Option<&str>; 4] = [None, Some("1"), Some("3,1"), Some("k")];
const DELIMITERS: [Option<&str>; 4] = [None, Some(","), Some("tab"), Some("whitespace")];
const AUTHORITIES: [Option<&str>; 4] = [None, Some("domain"), Some("ip/24/48"), Some("ip")];

fn sample(format: Option<Format>) -> &'static str {
    match format {
        None | Some(Format::OracleGeneral) => {
            "k,t,s,l,o\na.ch,2026-01-31T00:00:00.5+01:00,10,5m,set\nb,Feb 28 1:00 PM,1KiB,7,get\n\"a.ch\",1800000000000,-,0,get\n"
        }
        Some(Format::Combined) => {
            "h:80 ::1 - u [01/Jan/2026:00:00:00 +0000] \"GET /a?b HTTP/1.1\" 200 5 \"-\" \"x\\\"\"\n"
        }
        Some(Format::Bind) => {
            "01-Jan-2026 00:00:00.000 client @0x1 ::1#5 (a.ch): query: A.ch IN A + (::1)\n"
        }
        Some(Format::Unbound) => {
            "[17] unbound[1:0] info: ::1 a.ch. A IN\n[18] unbound[1:0] reply: ::1 a.ch. A IN NOERROR 0.1 0 9\n"
        }
        Some(Format::Dnsmasq) => "<30>Dec 31 23:59:59 dnsmasq[1]: query[A] a.ch from 192.0.2.1\n",
        Some(Format::ZeekDns) => {
            "#fields\tts\tquery\tqtype\tTTLs\n1.5\ta.ch\t1\t6.0,7.0\n{\"ts\":2,\"query\":\"a.ch\",\"qtype\":1}\n"
        }
        Some(Format::RedisMonitor) => {
            "OK\n1.5 [0 lua] \"SET\" \"k\" \"\\xff\" \"NX\" \"PXAT\" \"9000\"\n2.5 [0 [::1]:5] \"MGET\" \"k\" \"j\"\n3.5 [0 lua] \"INCR\" \"k\"\n"
        }
        Some(Format::Twitter) => "0,k,1,9,1,add,5\n1,k,1,0,1,incr,0\n9,k,1,9,1,get,0\n",
        Some(Format::Jsonl) => {
            "{\"k\":[\"a\\u0000\"],\"t\":1.5,\"s\":3,\"l\":\"5s\",\"o\":\"get\"}\n"
        }
    }
}

/// Each three bytes replace, insert or remove one byte.
fn edited(sample: &str, edits: &[u8]) -> Vec<u8> {
    let mut text = sample.repeat(2).into_bytes();
    for edit in edits.chunks_exact(3).take(8) {
        let position = usize::from(edit[1]) * text.len() / 256;
        match edit[0] % 3 {
            0 => text[position] = edit[2],
            1 => text.insert(position, edit[2]),
            _ => drop(text.remove(position)),
        }
    }
    text
}

fn layout([format, table, more]: [u8; 3]) -> Layout {
    let choose = |choices: [Option<&'static str>; 4], bits: u8| choices[usize::from(bits & 3)];
    let format = Format::ALL.get(usize::from(format & 15)).copied();
    let has_columns = matches!(format, None | Some(Format::Jsonl));
    let named = |bit: u8, name| (has_columns && more & bit != 0).then_some(name);
    Layout {
        format,
        selection: Selection {
            key: choose(COLUMNS, table)
                .filter(|_| has_columns)
                .map(|text| text.parse().unwrap()),
            time: named(1, "t").map(|text| text.parse().unwrap()),
            size: named(2, "s").map(|text| text.parse().unwrap()),
            ttl: named(4, "l").map(|text| text.parse().unwrap()),
            op: named(8, "o").map(|text| text.parse().unwrap()),
            filters: named(16, "k!=b*")
                .iter()
                .map(|text| text.parse().unwrap())
                .collect(),
            authority: choose(AUTHORITIES, more >> 5).map(|text| text.parse().unwrap()),
        },
        delimiter: choose(DELIMITERS, table >> 2).map(|text| text.parse().unwrap()),
        header: table & 16 != 0,
        skip: (table >> 6).into(),
        time_format: None,
        sampling: (more & 128 != 0).then_some(Sampling::Rate(0.7)),
    }
}

struct ByteByByte<'a>(&'a [u8]);

impl Read for ByteByByte<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(1).read(buffer)
    }
}

struct Terminal;

impl Observer for Terminal {
    fn note(&mut self, text: String) {
        assert!(!text.contains(char::is_control), "{text:?}");
    }

    fn progress(&mut self, _: u64) {}
}

fn events(input: impl Read, layout: &Layout) -> Result<Vec<Event>, String> {
    let mut terminal = Terminal;
    let mut reader = Reader::new(layout, &mut terminal);
    let result = reader.read(input).and_then(|()| Ok(reader.finish()?));
    let trace = result.map_err(|error| error.to_string());
    let trace = trace.inspect_err(|message| Terminal.note(message.clone()))?;

    let (mut seen, mut now) = (0, 0);
    for event in trace.events.iter() {
        assert!(
            event.key <= seen,
            "keys are numbered in order of first appearance"
        );
        assert!(event.time >= now, "the clock never goes back");
        assert_eq!(event.size > 0, trace.read_bytes.is_some());
        assert!(event.op != Op::Add && (event.ttl != Ttl::KEEP || event.op == Op::Nothing));
        (seen, now) = (seen.max(event.key + 1), event.time);
    }
    assert_eq!(seen as usize, trace.keys);
    let last = trace.marks.last().unwrap();
    assert_eq!((last.events, last.reads), (trace.events.len(), trace.reads));
    assert!(
        trace
            .marks
            .is_sorted_by(|a, b| a.reads < b.reads && a.events <= b.events)
    );
    Ok(trace.events.iter().collect())
}

fuzz_target!(|data: &[u8]| {
    let Some((&choices, rest)) = data.split_first_chunk() else {
        return;
    };
    let layout = layout(choices);
    let bytes = match choices[0] & 16 {
        0 => rest.to_vec(),
        _ => edited(sample(layout.format), rest),
    };
    let whole = events(&bytes[..], &layout);
    if matches!(
        bytes[..],
        [0x1f, 0x8b, ..] | [0x28, 0xb5, ..] | [0x50, 0x2a, ..]
    ) {
        // Where damage in compressed data is noticed depends on the reads.
        assert_eq!(whole.ok(), events(ByteByByte(&bytes), &layout).ok());
        return;
    }
    assert_eq!(whole, events(ByteByByte(&bytes), &layout));
    let packed = if choices[0] & 0xe0 == 0 {
        compress_to_vec(&bytes[..], CompressionLevel::Uncompressed)
    } else {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        packed.write_all(&bytes).unwrap();
        packed.finish().unwrap()
    };
    assert_eq!(whole, events(&packed[..], &layout));

    if let (Ok(events_of_whole), Ok(text)) = (whole, str::from_utf8(&bytes))
        && layout.format != Some(Format::OracleGeneral)
        && !text.contains(['\r', '\u{feff}'])
    {
        // In a table, an empty line may stand inside quotes, and `--skip` counts it.
        let has_room = layout
            .format
            .is_some_and(|format| format != Format::Unbound)
            && layout.skip == 0;
        let line_break = if has_room { "\r\n\r\n" } else { "\r\n" };
        let saved = format!("\u{feff}{}", text.replace('\n', line_break));
        assert_eq!(Ok(events_of_whole), events(saved.as_bytes(), &layout));
    }
});
