//! The registrable domain of a name.

use smol_str::SmolStr;
use std::fmt;

/// The longest name in the DNS, in bytes of text without the last dot.
const MAX_NAME: usize = 253;

/// The part of a name that someone registered, as an authority: one label more than its suffix in
/// the [Public Suffix List](https://publicsuffix.org).
///
/// ```
/// use rainbarrel::authority::RegistrableDomain;
///
/// assert_eq!(RegistrableDomain::of("a.b.Example.COM.").as_str(), "example.com");
/// assert_eq!(RegistrableDomain::of("www.bank.co.uk").as_str(), "bank.co.uk");
/// assert_eq!(RegistrableDomain::of("alice.github.io").as_str(), "alice.github.io");
/// ```
///
/// The list is compiled in; `cargo update psl` renews it. It has private suffixes such as
/// `github.io`, whose customers are each an authority. Under those, and under top-level domains,
/// a stranger can ask for any number of made-up domains. A ceiling does not stop that, so give a
/// [floor](crate::Quota::floor) to the domains that must stay.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RegistrableDomain(SmolStr);

impl RegistrableDomain {
    /// The domain of `name`, which may be in any case, with or without the last dot.
    ///
    /// A name that has no registrable domain is its own authority: a public suffix, a single
    /// label, an IP address or the root. A Unicode name and its `xn--` form are two authorities.
    /// Of a name too long for the DNS, only the last 253 bytes count.
    ///
    /// It does not allocate for an ASCII name whose domain has at most 23 bytes.
    pub fn of(name: &str) -> Self {
        let name = tail(name.trim_end_matches('.'));
        if !name.is_ascii() {
            return Self::of_lowercase(&name.to_lowercase());
        }
        if !name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return Self::of_lowercase(name);
        }
        let mut buffer = [0; MAX_NAME];
        let lowercase = &mut buffer[..name.len()];
        lowercase.copy_from_slice(name.as_bytes());
        lowercase.make_ascii_lowercase();
        Self::of_lowercase(str::from_utf8(lowercase).expect("ASCII is UTF-8"))
    }

    fn of_lowercase(name: &str) -> Self {
        // No top-level domain is a number, and the list would cut 192.0.2.1 down to 2.1.
        let mut last_label = name.bytes().rev().take_while(|&byte| byte != b'.');
        let domain = match last_label.all(|byte| byte.is_ascii_digit()) {
            true => None,
            false => psl::domain(name.as_bytes()),
        };
        let start = domain.map_or(0, |domain| name.len() - domain.as_bytes().len());
        Self(SmolStr::new(&name[start..]))
    }

    /// The domain in lower case, without the last dot. The root is empty.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The last whole characters that fit in `MAX_NAME` bytes.
fn tail(name: &str) -> &str {
    let earliest = name.len().saturating_sub(MAX_NAME);
    (earliest..name.len())
        .find_map(|start| name.get(start..))
        .unwrap_or_default()
}

impl fmt::Display for RegistrableDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

// Alarms log an authority with `Debug`, so it must escape what a stranger wrote.
impl fmt::Debug for RegistrableDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// As a string.
#[cfg(feature = "serde")]
impl serde::Serialize for RegistrableDomain {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for RegistrableDomain {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|name| Self::of(&name))
    }
}
