//! Names, subjects and contexts. All compare byte by byte, with no case folding.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smol_str::{SmolStr, SmolStrBuilder};

/// Why a text is not a name, subject or context.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// A name or context does not end in a dot.
    #[error("the name does not end in a dot")]
    MissingFinalDot,
    /// A label is empty: there is a leading or doubled dot, or a subject ends in one.
    #[error("the name has an empty label")]
    EmptyLabel,
    /// The text is longer than [`Name::MAX_LEN`] bytes.
    #[error("the name is longer than {} bytes", Name::MAX_LEN)]
    TooLong,
}

fn check_length(length: usize) -> Result<(), NameError> {
    if length > Name::MAX_LEN {
        return Err(NameError::TooLong);
    }
    Ok(())
}

fn check_labels(labels: &str) -> Result<(), NameError> {
    if labels.split('.').any(str::is_empty) {
        return Err(NameError::EmptyLabel);
    }
    Ok(())
}

/// A full name or a zone: UTF-8 that ends in a dot. Cheap to clone.
///
/// A name may hold any character, so log it with `{:?}`, which escapes.
///
/// ```
/// use rainbarrel::rains::{Name, NameError};
///
/// let name: Name = "www.ethz.ch.".parse()?;
/// assert!(name.is_within(&"ch.".parse()?));
/// assert_eq!(Name::new("www.ethz.ch"), Err(NameError::MissingFinalDot));
/// # Ok::<(), NameError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Name(SmolStr);

impl Name {
    /// The longest name, in bytes: room for any DNS name in four-byte characters.
    pub const MAX_LEN: usize = 1024;

    /// The root, `.`.
    pub const ROOT: Self = Self(SmolStr::new_inline("."));

    /// Checks `text`. Nothing is repaired.
    pub fn new(text: &str) -> Result<Self, NameError> {
        check_length(text.len())?;
        if text != "." {
            check_labels(text.strip_suffix('.').ok_or(NameError::MissingFinalDot)?)?;
        }
        Ok(Self(text.into()))
    }

    /// Whether this is the root.
    pub fn is_root(&self) -> bool {
        self.0 == "."
    }

    /// The name without its first label; `None` for the root.
    pub fn parent(&self) -> Option<Self> {
        match self.0.split_once('.')? {
            ("", _) => None,
            (_, "") => Some(Self::ROOT),
            (_, rest) => Some(Self(rest.into())),
        }
    }

    /// This name, then each enclosing name, the root last.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    /// Whether this name is `zone` or lies below it, by whole labels.
    pub fn is_within(&self, zone: &Self) -> bool {
        let above = self.0.strip_suffix(zone.as_str());
        zone.is_root() || above.is_some_and(|labels| labels.is_empty() || labels.ends_with('.'))
    }
}

/// A name relative to its zone: one or more labels, or `@` for the zone itself.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Subject(SmolStr);

impl Subject {
    /// `@`, the zone itself.
    pub const APEX: Self = Self(SmolStr::new_inline("@"));

    /// Checks `text`, which has no final dot.
    pub fn new(text: &str) -> Result<Self, NameError> {
        check_length(text.len())?;
        check_labels(text)?;
        Ok(Self(text.into()))
    }

    /// The full name of this subject in `zone`. Fails only if that is too long.
    pub fn in_zone(&self, zone: &Name) -> Result<Name, NameError> {
        if self.0 == "@" {
            return Ok(zone.clone());
        }
        let tail = if zone.is_root() { "" } else { zone.as_str() };
        check_length(self.0.len() + 1 + tail.len())?;
        let mut name = SmolStrBuilder::new();
        name.push_str(&self.0);
        name.push('.');
        name.push_str(tail);
        Ok(Name(name.finish()))
    }
}

/// The context in which data holds: `.` (global), or a local one like `staff.cx--example.ch.`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Context(SmolStr);

impl Context {
    /// The global context, `.`.
    pub const GLOBAL: Self = Self(SmolStr::new_inline("."));

    /// Checks `text` as a [`Name`]. The empty string is a [`QueryContext`] only.
    pub fn new(text: &str) -> Result<Self, NameError> {
        Name::new(text).map(|name| Self(name.0))
    }

    /// Cheaper than comparing with [`GLOBAL`](Self::GLOBAL), which is the only one this short.
    #[inline]
    pub(in crate::rains) fn is_global(&self) -> bool {
        self.0.len() == 1
    }
}

macro_rules! text_conversions {
    ($($type:ty),*) => {$(
        impl $type {
            /// The exact text.
            #[inline]
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        // Written out so that it is inlined into lookups.
        impl Hash for $type {
            #[inline]
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.as_str().hash(state);
            }
        }

        impl Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $type {
            type Err = NameError;

            fn from_str(text: &str) -> Result<Self, NameError> {
                Self::new(text)
            }
        }

        impl TryFrom<String> for $type {
            type Error = NameError;

            fn try_from(text: String) -> Result<Self, NameError> {
                Self::new(&text)
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.0.into()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self.as_str(), f)
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(self.as_str(), f)
            }
        }
    )*};
}

text_conversions!(Name, Subject, Context);

/// The context that a query asks about: one [`Context`], or any (the empty string).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryContext(Option<Context>);

impl QueryContext {
    /// Matches every context.
    pub const ANY: Self = Self(None);

    /// Matches the global context only.
    pub const GLOBAL: Self = Self(Some(Context::GLOBAL));

    /// The one context asked for; `None` for any.
    pub fn only(&self) -> Option<&Context> {
        self.0.as_ref()
    }
}

impl From<Context> for QueryContext {
    fn from(context: Context) -> Self {
        Self(Some(context))
    }
}

impl FromStr for QueryContext {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text {
            "" => Ok(Self::ANY),
            _ => Context::new(text).map(Self::from),
        }
    }
}
