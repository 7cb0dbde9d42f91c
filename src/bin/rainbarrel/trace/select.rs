//! Applies the user's choice of columns to rows.

use std::str::FromStr;

use super::left_out::EMPTY_KEY;
use super::record::Recorder;
use super::{
    AuthorityRule, Column, Columns, Error, Filter, Grouping, Op, Problem, Request, Time, Ttl,
    cells, excerpt,
};

/// Stands between the parts of a key. Text does not hold it.
pub(super) const KEY_SEPARATOR: u8 = 0;

/// What to take from each row. What is not selected stays as the format has it.
#[derive(Default)]
pub(crate) struct Selection {
    pub(crate) key: Option<Columns>,
    pub(crate) time: Option<Columns>,
    pub(crate) size: Option<Column>,
    pub(crate) ttl: Option<TtlSource>,
    pub(crate) op: Option<Column>,
    pub(crate) filters: Vec<Filter>,
    pub(crate) authority: Option<AuthorityRule>,
}

#[derive(Clone, Debug)]
pub(crate) enum TtlSource {
    Fixed(Ttl),
    Column(Column),
}

impl FromStr for TtlSource {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_numeric = text.starts_with(|c: char| c.is_ascii_digit());
        match (cells::duration(text), text.parse()) {
            (Some(ttl), _) if is_numeric => Ok(TtlSource::Fixed(ttl)),
            (_, Ok(column @ Column::Number(_))) => Ok(TtlSource::Column(column)),
            (_, Ok(column)) if !is_numeric => Ok(TtlSource::Column(column)),
            _ => Err("expected a duration such as 60s, 5m or 1h30m, or a column"),
        }
    }
}

impl Selection {
    pub(crate) fn fixed_ttl(&self) -> Option<Ttl> {
        match self.ttl {
            Some(TtlSource::Fixed(ttl)) => Some(ttl),
            _ => None,
        }
    }

    pub(super) fn ttl_column(&self) -> Option<&Column> {
        match &self.ttl {
            Some(TtlSource::Column(column)) => Some(column),
            _ => None,
        }
    }

    /// Every column that is named, the key's first.
    pub(crate) fn columns(&self) -> impl Iterator<Item = &Column> {
        let lists = self.key.iter().chain(&self.time);
        (lists.flat_map(|columns| &columns.list))
            .chain(&self.size)
            .chain(self.ttl_column())
            .chain(&self.op)
            .chain(self.filters.iter().map(|filter| &filter.column))
            .chain(self.authority.iter().flat_map(|rule| &rule.column))
    }
}

/// The names of a file's columns.
pub(super) struct Header {
    names: Vec<Vec<u8>>,
    /// Only a table's columns have numbers.
    is_table: bool,
}

impl Header {
    pub(super) fn named<T: AsRef<[u8]>>(names: &[T]) -> Self {
        Header {
            names: names.iter().map(|name| name.as_ref().to_vec()).collect(),
            is_table: false,
        }
    }

    pub(super) fn of_table(names: &[&[u8]]) -> Self {
        Header {
            is_table: true,
            ..Header::named(names)
        }
    }

    pub(super) fn index(&self, column: &Column) -> Result<usize, Problem> {
        let index = match column {
            Column::Number(number) => self.is_table.then(|| number.get() - 1),
            Column::Name(name) => self.find(name)?,
        };
        index.ok_or_else(|| Problem::UnknownColumn {
            column: column.clone(),
            known: self
                .names
                .iter()
                .take(30)
                .map(|name| excerpt(name))
                .collect(),
        })
    }

    fn find(&self, name: &str) -> Result<Option<usize>, Problem> {
        // JSON has fields that differ only in case, so an exact match goes first.
        for is_match in [<[u8]>::eq, <[u8]>::eq_ignore_ascii_case] {
            let indices = 0..self.names.len();
            let mut named = indices.filter(|&index| is_match(&self.names[index], name.as_bytes()));
            match (named.next(), named.next()) {
                (None, _) => {}
                (index, None) => return Ok(index),
                _ => return Err(Problem::RepeatedColumn(name.to_owned())),
            }
        }
        Ok(None)
    }

    pub(super) fn indices(&self, columns: &Columns) -> Result<Vec<usize>, Problem> {
        let each: Result<_, _> = columns
            .list
            .iter()
            .map(|column| self.index(column))
            .collect();
        each.or_else(|problem| match &columns.as_one_name {
            Some(name) => self.find(name)?.map(|index| vec![index]).ok_or(problem),
            None => Err(problem),
        })
    }
}

/// The cells of one row. One that the row lacks is empty.
pub(crate) trait Cells {
    fn cell(&self, index: usize) -> &[u8];
}

impl Cells for [&[u8]] {
    fn cell(&self, index: usize) -> &[u8] {
        self.get(index).copied().unwrap_or_default()
    }
}

/// Takes the rows of one file.
pub(crate) struct Rows<'r, 'a> {
    pub(super) recorder: &'r mut Recorder<'a>,
    key: Joined,
    time: Joined,
    size: Option<usize>,
    ttl: Option<usize>,
    op: Option<usize>,
    filters: Vec<(usize, &'r Filter)>,
    /// Without a column, the authority comes from the key.
    authority: Option<(Option<usize>, Grouping)>,
    authority_name: Vec<u8>,
    has_warned_of_authority: bool,
}

/// Several cells as one value.
struct Joined {
    indices: Vec<usize>,
    text: Vec<u8>,
}

impl Joined {
    fn new(columns: &Option<Columns>, header: &Header) -> Result<Self, Problem> {
        let indices = columns.as_ref().map(|columns| header.indices(columns));
        Ok(Joined {
            indices: indices.transpose()?.unwrap_or_default(),
            text: Vec::new(),
        })
    }

    /// `None` if no column is selected.
    fn of<'c>(&'c mut self, row: &'c (impl Cells + ?Sized), separator: u8) -> Option<&'c [u8]> {
        let (&first, rest) = self.indices.split_first()?;
        if rest.is_empty() {
            return Some(row.cell(first));
        }
        self.text.clear();
        self.text.extend_from_slice(row.cell(first));
        for &index in rest {
            self.text.push(separator);
            self.text.extend_from_slice(row.cell(index));
        }
        Some(&self.text)
    }
}

impl<'r, 'a> Rows<'r, 'a> {
    pub(super) fn new(
        selection: &'r Selection,
        header: &Header,
        recorder: &'r mut Recorder<'a>,
    ) -> Result<Self, Problem> {
        let index = |column: Option<&Column>| column.map(|column| header.index(column)).transpose();
        let filter = |filter: &'r Filter| Ok((header.index(&filter.column)?, filter));
        let authority = |rule: &AuthorityRule| {
            let mut usual = rule.grouping.usual_columns().iter();
            let usual = usual.find_map(|name| header.find(name).ok()?);
            Ok::<_, Problem>((index(rule.column.as_ref())?.or(usual), rule.grouping))
        };
        Ok(Rows {
            recorder,
            key: Joined::new(&selection.key, header)?,
            time: Joined::new(&selection.time, header)?,
            size: index(selection.size.as_ref())?,
            ttl: index(selection.ttl_column()).map_err(Problem::of_ttl_column)?,
            op: index(selection.op.as_ref())?,
            filters: selection
                .filters
                .iter()
                .map(filter)
                .collect::<Result<_, Problem>>()?,
            authority: selection.authority.as_ref().map(authority).transpose()?,
            authority_name: Vec::new(),
            has_warned_of_authority: false,
        })
    }

    /// How many cells a row needs to have all that is selected.
    pub(super) fn width(&self) -> usize {
        let lists = self.key.indices.iter().chain(&self.time.indices).copied();
        let authority = self.authority.and_then(|(index, _)| index);
        let single = [self.size, self.ttl, self.op, authority]
            .into_iter()
            .flatten();
        let filters = self.filters.iter().map(|&(index, _)| index);
        lists
            .chain(single)
            .chain(filters)
            .max()
            .map_or(0, |last| last + 1)
    }

    /// The selected key of a row, for a message.
    pub(super) fn show_key(&mut self, row: &(impl Cells + ?Sized)) -> String {
        excerpt(self.key.of(row, b' ').unwrap_or_default())
    }

    /// Records the request that the format found in a row, with the selected cells in place of its own.
    pub(crate) fn push(
        &mut self,
        row: &(impl Cells + ?Sized),
        request: Request,
        line: u64,
    ) -> Result<(), Error> {
        self.try_push(row, request, line)
            .map_err(|problem| problem.at(line))
    }

    fn try_push(
        &mut self,
        row: &(impl Cells + ?Sized),
        request: Request,
        line: u64,
    ) -> Result<(), Problem> {
        let left_out = &mut self.recorder.left_out;
        let passes = |&(index, filter): &(usize, &Filter)| filter.keeps(row.cell(index));
        if !self.filters.iter().all(passes) {
            left_out.add("not chosen by --where", line);
            return Ok(());
        }
        let mut request = Request {
            key: self.key.of(row, KEY_SEPARATOR).unwrap_or(request.key),
            time: self.time.of(row, b' ').map(Time::Text).or(request.time),
            ..request
        };
        if request.key.iter().all(|&byte| byte == KEY_SEPARATOR) {
            left_out.add(EMPTY_KEY, line);
            return Ok(());
        }
        if let Some(cell) = self.op.map(|index| row.cell(index)) {
            let Some(op) = cells::op(cell) else {
                left_out.add(&format!("the operation is {}", excerpt(cell)), line);
                return Ok(());
            };
            request.op = op;
        }
        if let Some(index) = self.size {
            request.size = cells::size(row.cell(index))?;
        }
        if let Some(index) = self.ttl {
            request.ttl = cells::ttl(row.cell(index))?;
        }
        if self.op.is_some() {
            read_zeros_as_none(&mut request);
        }

        let Some((index, grouping)) = self.authority else {
            return self.recorder.push(request, None, line);
        };
        let first_part = || request.key.split(|&byte| byte == KEY_SEPARATOR).next();
        let cell = index.map(|index| row.cell(index)).or_else(first_part);
        let cell = cell.unwrap_or_default();
        let is_understood = grouping.name(cell, &mut self.authority_name);
        if !is_understood && !std::mem::replace(&mut self.has_warned_of_authority, true) {
            self.recorder.note(format!(
                "Warning: line {line}: {} is no IP address, so it is an authority of its own. \
                 --authority ip:COLUMN chooses the column.",
                excerpt(cell)
            ));
        }
        self.recorder
            .push(request, Some(&self.authority_name), line)
    }
}

/// Logs with several operations write 0 where one has no size or TTL, as memcached does.
fn read_zeros_as_none(request: &mut Request) {
    let is_write = matches!(request.op, Op::Write | Op::Add | Op::Replace);
    if request.ttl.micros() == Some(0) {
        request.ttl = if is_write { Ttl::NEVER } else { Ttl::UNSTATED };
    }
    if request.size == Some(0) && !is_write {
        request.size = None;
    }
}
