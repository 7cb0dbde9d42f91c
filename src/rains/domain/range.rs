//! The subjects that a shard covers.

use super::Subject;

/// The subjects strictly between two bounds, either of which may be open (`None`).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubjectRange {
    // First, so that ranges sort by their start.
    start: Option<Subject>,
    end: Option<Subject>,
}

/// A range's start does not sort before its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the range's start does not sort before its end")]
#[non_exhaustive]
pub struct EmptyRange;

impl SubjectRange {
    /// Every subject, as a zone section covers.
    pub const ALL: Self = Self {
        start: None,
        end: None,
    };

    /// The subjects after `start` and before `end`.
    pub fn new(start: Option<Subject>, end: Option<Subject>) -> Result<Self, EmptyRange> {
        if Self::precedes(start.as_ref(), end.as_ref()) {
            Ok(Self { start, end })
        } else {
            Err(EmptyRange)
        }
    }

    /// The lower bound, which is itself outside the range.
    pub fn start(&self) -> Option<&Subject> {
        self.start.as_ref()
    }

    /// The upper bound, which is itself outside the range.
    pub fn end(&self) -> Option<&Subject> {
        self.end.as_ref()
    }

    /// Whether `subject` lies strictly between the bounds.
    pub fn contains(&self, subject: &Subject) -> bool {
        Self::precedes(self.start(), Some(subject)) && Self::precedes(Some(subject), self.end())
    }

    /// Whether each range starts before the other ends.
    pub fn overlaps(&self, other: &Self) -> bool {
        Self::precedes(self.start(), other.end()) && Self::precedes(other.start(), self.end())
    }

    /// Whether a lower bound sorts before an upper one. An open bound always does.
    pub(crate) fn precedes(start: Option<&Subject>, end: Option<&Subject>) -> bool {
        start.zip(end).is_none_or(|(start, end)| start < end)
    }
}
