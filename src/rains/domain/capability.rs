//! Capability lists and their hashes.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use sha2::{Digest, Sha256};

/// Why a capability list or hash was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CapabilityError {
    /// The list has more than [`CapabilityList::MAX_URNS`] URNs.
    #[error("the list has more than {} capabilities", CapabilityList::MAX_URNS)]
    TooManyUrns,
    /// A URN is longer than [`CapabilityList::MAX_URN_LEN`] bytes.
    #[error("a capability is longer than {} bytes", CapabilityList::MAX_URN_LEN)]
    UrnTooLong,
    /// A hash's text is not 64 hexadecimal digits.
    #[error("a capability hash is 64 hexadecimal digits")]
    NotAHash,
}

/// The SHA-256 of a normalised list's CBOR. Prints as lowercase hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CapabilityHash(pub [u8; 32]);

impl fmt::Display for CapabilityHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for CapabilityHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for CapabilityHash {
    type Err = CapabilityError;

    fn from_str(text: &str) -> Result<Self, CapabilityError> {
        if text.len() != 64 {
            return Err(CapabilityError::NotAHash);
        }
        let mut hash = [0; 32];
        for (at, digit) in text.chars().enumerate() {
            let value = digit.to_digit(16).ok_or(CapabilityError::NotAHash)?;
            hash[at / 2] = hash[at / 2] << 4 | value as u8;
        }
        Ok(Self(hash))
    }
}

/// What a peer can do, as URNs in byte order. Clones share one allocation.
///
/// ```
/// use rainbarrel::rains::CapabilityList;
///
/// let list = CapabilityList::new(["urn:b", "urn:aa"])?;
/// assert_eq!(list.urns(), ["urn:aa", "urn:b"]);
/// assert!(list.hash().to_string().starts_with("632353a3"));
/// # Ok::<(), rainbarrel::rains::CapabilityError>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct CapabilityList(Arc<Normalised>);

#[derive(PartialEq, Eq)]
struct Normalised {
    hash: CapabilityHash,
    urns: Box<[String]>,
}

impl CapabilityList {
    /// The capability of a server that listens for TLS over TCP.
    pub const TLS_SERVER: &str = "urn:x-rains:tlssrv";
    /// The most URNs in one list.
    pub const MAX_URNS: usize = 256;
    /// The longest URN, in bytes.
    pub const MAX_URN_LEN: usize = 1024;

    /// Sorts and hashes `urns`. Duplicates and case are kept.
    pub fn new<U: AsRef<str>>(urns: impl IntoIterator<Item = U>) -> Result<Self, CapabilityError> {
        let mut checked = Vec::new();
        for urn in urns {
            let urn = urn.as_ref();
            if checked.len() == Self::MAX_URNS {
                return Err(CapabilityError::TooManyUrns);
            }
            if urn.len() > Self::MAX_URN_LEN {
                return Err(CapabilityError::UrnTooLong);
            }
            checked.push(urn.to_owned());
        }
        Ok(Self::normalise(checked))
    }

    /// The list of a peer that announces no capability.
    pub fn empty() -> Self {
        Self::normalise(Vec::new())
    }

    /// The list that holds only [`TLS_SERVER`](Self::TLS_SERVER).
    pub fn tls_server() -> Self {
        Self::normalise(vec![Self::TLS_SERVER.to_owned()])
    }

    fn normalise(mut urns: Vec<String>) -> Self {
        urns.sort_unstable();
        Self(Arc::new(Normalised {
            hash: CapabilityHash(Sha256::digest(cbor(&urns)).into()),
            urns: urns.into(),
        }))
    }

    /// The URNs, sorted.
    pub fn urns(&self) -> &[String] {
        &self.0.urns
    }

    /// Whether the list holds `urn`.
    pub fn contains(&self, urn: &str) -> bool {
        self.urns().iter().any(|held| held == urn)
    }

    /// The hash by which a peer may announce this list.
    pub fn hash(&self) -> CapabilityHash {
        self.0.hash
    }

    /// The bytes that are hashed: one CBOR array of text strings.
    pub fn to_cbor(&self) -> Vec<u8> {
        cbor(self.urns())
    }
}

impl fmt::Debug for CapabilityList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.urns().fmt(f)
    }
}

fn cbor(urns: &[String]) -> Vec<u8> {
    const ARRAY: u8 = 0x80;
    const TEXT: u8 = 0x60;
    let mut bytes = Vec::new();
    push_cbor_head(&mut bytes, ARRAY, urns.len());
    for urn in urns {
        push_cbor_head(&mut bytes, TEXT, urn.len());
        bytes.extend(urn.as_bytes());
    }
    bytes
}

/// The shortest form. The list's limits keep every length within two bytes.
fn push_cbor_head(bytes: &mut Vec<u8>, major_type: u8, length: usize) {
    match (length as u16).to_be_bytes() {
        [0, short @ ..24] => bytes.push(major_type | short),
        [0, low] => bytes.extend([major_type | 24, low]),
        [high, low] => bytes.extend([major_type | 25, high, low]),
    }
}
