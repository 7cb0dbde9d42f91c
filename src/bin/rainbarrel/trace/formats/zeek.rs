//! Zeek's `dns.log`, with tabs or as JSON.

use serde_json::Value;

use super::dns::DnsKey;
use super::{Emit, Parser, Rejection, jsonl};
use crate::trace::select::Header;
use crate::trace::{Request, Time, Ttl, cells};

const COLUMNS: [&str; 10] = [
    "ts",
    "query",
    "qtype_name",
    "qtype",
    "TTLs",
    "id.orig_h",
    "id.resp_h",
    "id.resp_p",
    "proto",
    "rcode_name",
];

#[derive(Default)]
pub(super) struct Zeek {
    /// From the latest `#fields` line: its width, and where it has each of `COLUMNS`.
    fields: Option<(usize, [Option<usize>; COLUMNS.len()])>,
    json_cells: [Vec<u8>; COLUMNS.len()],
    key: DnsKey,
}

impl Parser for Zeek {
    fn header(&self) -> Header {
        Header::named(&COLUMNS)
    }

    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection> {
        if line.starts_with(b"{") {
            let object: Value = jsonl::object(line)?;
            for (cell, name) in self.json_cells.iter_mut().zip(COLUMNS) {
                jsonl::write_cell(object.get(name), cell);
            }
            return query(
                self.json_cells.each_ref().map(|cell| &cell[..]),
                &mut self.key,
                emit,
            );
        }
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b'\t').collect();
        if let [b"#fields", names @ ..] = &fields[..] {
            let position = |wanted: &str| names.iter().position(|name| *name == wanted.as_bytes());
            self.fields = Some((names.len(), COLUMNS.map(position)));
        }
        match self.fields {
            _ if line.starts_with(b"#") => Ok(()),
            Some((width, positions)) if width == fields.len() => {
                let cell =
                    |position: Option<usize>| position.map_or(&[][..], |index| fields[index]);
                query(positions.map(cell), &mut self.key, emit)
            }
            _ => Err(Rejection::Malformed),
        }
    }
}

fn query(
    cells: [&[u8]; COLUMNS.len()],
    key: &mut DnsKey,
    emit: &mut Emit,
) -> Result<(), Rejection> {
    let [time, name, type_name, type_number, ttls, ..] = cells;
    let is_set = |cell: &&[u8]| !matches!(*cell, b"" | b"-" | b"(empty)");
    if !is_set(&time) {
        return Err(Rejection::Malformed);
    }
    // Zeek also logs a reply whose query it did not see.
    let record_type = [type_name, type_number].into_iter().find(is_set);
    let record_type = record_type.filter(|_| is_set(&name));
    key.set(name, record_type.ok_or(Rejection::LeftOut("no query"))?);
    // An answer is good for as long as all its records are.
    let ttls = ttls.split(|byte| b"[,]\"".contains(byte));
    let shortest = ttls.filter_map(|ttl| cells::seconds(ttl)?.micros()).min();

    let mut cells = cells;
    cells[1] = key.name();
    emit(
        &cells,
        Request {
            time: Some(Time::Text(time)),
            ttl: shortest.map_or(Ttl::UNSTATED, Ttl::from_micros),
            ..Request::read(key.text())
        },
    )
}
