//! Splits text at LF, CRLF or CR, and refuses what is not text.

use std::collections::VecDeque;
use std::io::{BufRead, ErrorKind};

use super::decode::Text;
use super::{Error, MAX_LINE, Problem};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// Old Windows tools end a file with this.
const CTRL_Z: u8 = 0x1a;

pub(super) struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    was_utf16: bool,
    current: Line,
    /// Read by `preview`, and not yet reached.
    ahead: VecDeque<Line>,
    lines_read: u64,
    after_carriage_return: bool,
}

#[derive(Default)]
struct Line {
    text: Vec<u8>,
    number: u64,
    terminated: bool,
}

impl<'a> Lines<'a> {
    pub(super) fn new(Text { input, was_utf16 }: Text<'a>) -> Self {
        Lines {
            input,
            was_utf16,
            current: Line::default(),
            ahead: VecDeque::new(),
            lines_read: 0,
            after_carriage_return: false,
        }
    }

    /// Moves to the next line. False at the end of the text.
    pub(super) fn advance(&mut self) -> Result<bool, Error> {
        let next = match self.ahead.pop_front() {
            Some(line) => Some(line),
            None => {
                let buffer = std::mem::take(&mut self.current.text);
                self.read(buffer)?
            }
        };
        Ok(next.map(|line| self.current = line).is_some())
    }

    pub(super) fn current(&self) -> &[u8] {
        &self.current.text
    }

    /// The current line's number, counted from 1.
    pub(super) fn number(&self) -> u64 {
        self.current.number
    }

    /// Whether the current line had a line break, which only the last can lack.
    pub(super) fn is_terminated(&self) -> bool {
        self.current.terminated
    }

    /// The next lines that are not blank, up to `count`, without moving.
    pub(super) fn preview(&mut self, count: usize) -> Result<Vec<&[u8]>, Error> {
        let is_blank = |line: &Line| line.text.trim_ascii().is_empty();
        while self.ahead.len() < count
            && let Some(line) = self.read(Vec::new())?
        {
            // Blank lines at the top, however many, take no place in the preview.
            if !(self.ahead.is_empty() && is_blank(&line)) {
                self.ahead.push_back(line);
            }
        }
        Ok(self
            .ahead
            .iter()
            .filter(|line| !is_blank(line))
            .map(|line| &line.text[..])
            .collect())
    }

    fn read(&mut self, mut text: Vec<u8>) -> Result<Option<Line>, Error> {
        text.clear();
        let number = self.lines_read + 1;
        let terminated = self
            .read_to_break(&mut text)
            .map_err(|problem| problem.at(number))?;
        if !terminated && text.is_empty() {
            return Ok(None);
        }
        // The decoder puts this in place of half a character.
        if self.was_utf16 && !terminated && text.ends_with("\u{fffd}".as_bytes()) {
            return Err(Problem::CutOffCharacter.at(number));
        }
        self.lines_read = number;
        // On any line, since joined files have one mark each.
        if text.starts_with(BYTE_ORDER_MARK) {
            text.drain(..BYTE_ORDER_MARK.len());
        }
        Ok(Some(Line {
            text,
            number,
            terminated,
        }))
    }

    /// Returns whether a line break, and not the end of the text, ended the line.
    fn read_to_break(&mut self, text: &mut Vec<u8>) -> Result<bool, Problem> {
        loop {
            let buffer = match self.input.fill_buf() {
                Ok([]) => return Ok(false),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(Problem::Io(error)),
            };
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let length = buffer
                .iter()
                .position(|&byte| !is_within_line(byte))
                .unwrap_or(buffer.len());
            let stop = buffer.get(length).copied();
            text.extend_from_slice(&buffer[..length]);
            self.input.consume(length + usize::from(stop.is_some()));
            if text.len() > MAX_LINE {
                return Err(Problem::LineTooLong);
            }
            match stop {
                None => {}
                Some(byte @ (b'\n' | b'\r')) => {
                    self.after_carriage_return = byte == b'\r';
                    return Ok(true);
                }
                Some(CTRL_Z) if self.input.fill_buf().map_err(Problem::Io)?.is_empty() => {}
                Some(byte) => return Err(Problem::Binary(byte)),
            }
        }
    }
}

/// Keys are compared as bytes, so any encoding that extends ASCII will do. Of the control
/// characters, logs hold tabs, form feeds and the escapes of coloured output.
fn is_within_line(byte: u8) -> bool {
    byte >= b' ' || matches!(byte, b'\t' | 0x0b | 0x0c | 0x1b)
}
