//! Counts the lines that are no requests, by reason.

use std::fmt;

use super::thousands;

pub(super) const EMPTY_KEY: &str = "the key's column is empty";
/// A reason may quote the log, so there must be an end to them.
const MAX_REASONS: usize = 12;

#[derive(Debug, Default)]
pub(crate) struct LeftOut(Vec<Reason>);

#[derive(Debug)]
struct Reason {
    text: String,
    lines: u64,
    first_line: u64,
}

impl LeftOut {
    pub(super) fn add(&mut self, reason: &str, line: u64) {
        let position = |text: &str| self.0.iter().position(|known| known.text == text);
        let is_known_or_fits = self.0.len() < MAX_REASONS || position(reason).is_some();
        let text = if is_known_or_fits { reason } else { "other" };
        match position(text) {
            Some(index) => self.0[index].lines += 1,
            None => self.0.push(Reason {
                text: text.to_owned(),
                lines: 1,
                first_line: line,
            }),
        }
    }

    pub(super) fn total(&self) -> u64 {
        self.0.iter().map(|reason| reason.lines).sum()
    }

    pub(super) fn is_only(&self, text: &str) -> bool {
        matches!(&self.0[..], [reason] if reason.text == text)
    }
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = self.total();
        let noun = if total == 1 { "line" } else { "lines" };
        write!(f, "{} {noun} left out", thousands(total))?;
        for (index, reason) in self.0.iter().enumerate() {
            let separator = if index == 0 { " (" } else { "; " };
            let (lines, first) = (thousands(reason.lines), reason.first_line);
            write!(
                f,
                "{separator}{}: {lines}, first at line {first}",
                reason.text
            )?;
        }
        f.write_str(if total > 0 { ")" } else { "" })
    }
}
