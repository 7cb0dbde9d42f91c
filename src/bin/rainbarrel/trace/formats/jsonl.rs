//! One JSON object a line. A column is a path, such as `request.uri`.

use serde_json::Value;

use super::{Emit, Parser, Rejection};
use crate::trace::select::Header;
use crate::trace::{Column, Problem, Request, Selection, excerpt};

pub(super) struct JsonLines {
    fields: Vec<Field>,
    first_line: Option<String>,
}

struct Field {
    path: String,
    cell: Vec<u8>,
    /// A field that no line has is most likely misspelt.
    was_seen: bool,
}

impl JsonLines {
    pub(super) fn new(selection: &Selection) -> Self {
        let mut paths: Vec<&str> = selection.columns().filter_map(Column::name).collect();
        paths.sort_unstable();
        paths.dedup();
        let field = |path: &str| Field {
            path: path.to_owned(),
            cell: Vec::new(),
            was_seen: false,
        };
        JsonLines {
            fields: paths.into_iter().map(field).collect(),
            first_line: None,
        }
    }
}

impl Parser for JsonLines {
    fn header(&self) -> Header {
        Header::named(
            &self
                .fields
                .iter()
                .map(|field| &field.path)
                .collect::<Vec<_>>(),
        )
    }

    fn parse(&mut self, line: &[u8], emit: &mut Emit) -> Result<(), Rejection> {
        let object = object(line)?;
        self.first_line.get_or_insert_with(|| excerpt(line));
        for field in &mut self.fields {
            let value = find(&object, &field.path);
            field.was_seen |= value.is_some();
            write_cell(value, &mut field.cell);
        }
        let cells: Vec<&[u8]> = self.fields.iter().map(|field| &field.cell[..]).collect();
        emit(&cells, Request::default())
    }

    fn finish(&self) -> Result<(), Problem> {
        match (
            self.fields.iter().find(|field| !field.was_seen),
            &self.first_line,
        ) {
            (Some(field), Some(first_line)) => Err(Problem::NoSuchField {
                path: field.path.clone(),
                first_line: first_line.clone(),
            }),
            _ => Ok(()),
        }
    }
}

pub(super) fn object(line: &[u8]) -> Result<Value, Rejection> {
    // Servers copy bytes that are not UTF-8 from a request into the log.
    let value = serde_json::from_str(&String::from_utf8_lossy(line));
    value
        .ok()
        .filter(Value::is_object)
        .ok_or(Rejection::Malformed)
}

/// A name may itself have dots, as Zeek's `id.orig_h` does. A number indexes an array, from 0.
fn find<'v>(value: &'v Value, path: &str) -> Option<&'v Value> {
    let child = |name: &str| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?),
        _ => value.get(name),
    };
    child(path).or_else(|| {
        let mut dots = path.match_indices('.');
        dots.find_map(|(dot, _)| find(child(&path[..dot])?, &path[dot + 1..]))
    })
}

/// A string as its text, nothing for `null`, and anything else as JSON.
pub(super) fn write_cell(value: Option<&Value>, cell: &mut Vec<u8>) {
    cell.clear();
    match value {
        None | Some(Value::Null) => {}
        Some(Value::String(text)) => cell.extend_from_slice(text.as_bytes()),
        Some(other) => serde_json::to_writer(cell, other).expect("a Vec grows"),
    }
}
