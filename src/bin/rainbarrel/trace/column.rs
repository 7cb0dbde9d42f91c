//! Columns, as options name them.

use std::fmt;
use std::num::NonZeroUsize;
use std::str::FromStr;

#[derive(Clone, Debug)]
pub(crate) enum Column {
    /// Counted from 1.
    Number(NonZeroUsize),
    /// As the header has it, in either case, or a path into JSON.
    Name(String),
}

impl Column {
    pub(super) fn name(&self) -> Option<&str> {
        match self {
            Column::Number(_) => None,
            Column::Name(name) => Some(name),
        }
    }
}

impl FromStr for Column {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text.parse()
                .map(Column::Number)
                .map_err(|_| "expected a name, or a number counted from 1")
        } else {
            Ok(Column::Name(text.to_owned()))
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Column::Number(number) => write!(f, "{number}"),
            Column::Name(name) => write!(f, "{name:?}"),
        }
    }
}

/// Columns that make one value, with commas between them.
#[derive(Clone, Debug)]
pub(crate) struct Columns {
    pub(super) list: Vec<Column>,
    /// The whole text, since a header may have a name with a comma in it.
    pub(super) as_one_name: Option<String>,
}

impl FromStr for Columns {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_numbers = text.bytes().all(|byte| b"0123456789, ".contains(&byte));
        let list: Vec<Column> = match text.split(',').map(str::parse).collect() {
            Err(_) if !is_numbers => vec![text.parse()?],
            list => list?,
        };
        let as_one_name = (list.len() > 1 && !is_numbers).then(|| text.trim().to_owned());
        Ok(Columns { list, as_one_name })
    }
}

/// `COLUMN=VALUES` or `COLUMN!=VALUES`.
#[derive(Clone, Debug)]
pub(crate) struct Filter {
    pub(super) column: Column,
    negated: bool,
    /// With commas between them. One that ends in `*` is a prefix.
    values: String,
}

impl Filter {
    pub(super) fn keeps(&self, cell: &[u8]) -> bool {
        let matches = |value: &str| match value.strip_suffix('*') {
            Some(prefix) => cell.starts_with(prefix.as_bytes()),
            None => cell == value.as_bytes(),
        };
        let mut values = self.values.split(',').map(str::trim);
        (cell == self.values.as_bytes() || values.any(matches)) != self.negated
    }
}

impl FromStr for Filter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (column, values) = text
            .split_once('=')
            .ok_or("expected COLUMN=VALUE or COLUMN!=VALUE, such as status=200")?;
        Ok(Filter {
            column: column.strip_suffix('!').unwrap_or(column).parse()?,
            negated: column.ends_with('!'),
            values: values.strip_prefix('=').unwrap_or(values).to_owned(),
        })
    }
}
