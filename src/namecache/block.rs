//! Record blocks (the RRBLOCK of RFC 9498), and the key they are kept under.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use sha2::{Digest, Sha512};

use super::signature;
use crate::Timestamp;

// Where each field starts. The block's own length stands at 0.
const ZONE_TYPE: usize = 4;
const DERIVED_KEY: usize = 8;
const SIGNATURE: usize = 40;
const EXPIRY: usize = 104;

/// The key of a block: the SHA-512 hash of its derived public key.
///
/// It prints as 128 hexadecimal digits, and parses from them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Query([u8; 64]);

impl Query {
    /// The hash as it is sent.
    pub fn as_bytes(&self) -> &[u8; 64] {
        &self.0
    }
}

impl From<[u8; 64]> for Query {
    fn from(hash: [u8; 64]) -> Self {
        Self(hash)
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Query({self})")
    }
}

impl FromStr for Query {
    type Err = ParseQueryError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let mut hash = [0; 64];
        for (index, character) in text.chars().take(128).enumerate() {
            let digit = character
                .to_digit(16)
                .ok_or(ParseQueryError::NotHex(character))?;
            hash[index / 2] = hash[index / 2] << 4 | digit as u8;
        }
        match text.chars().count() {
            128 => Ok(Self(hash)),
            length => Err(ParseQueryError::Length(length)),
        }
    }
}

/// Why a text is not a [`Query`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseQueryError {
    /// It has this many characters, and not 128.
    #[error("a query is 128 hexadecimal digits, but this one has {0}")]
    Length(usize),
    /// It holds this character.
    #[error("a query is 128 hexadecimal digits, but this one holds {0:?}")]
    NotHex(char),
}

/// The kind of key that a zone signs with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ZoneType {
    /// ECDSA over the Ed25519 group; type 65536.
    Pkey,
    /// Ed25519; type 65556.
    Edkey,
}

impl fmt::Display for ZoneType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pkey => "PKEY",
            Self::Edkey => "EDKEY",
        })
    }
}

/// A well-formed block of encrypted records. Clones share the bytes.
///
/// ```
/// use rainbarrel::namecache::{Block, ZoneType};
///
/// let mut bytes = vec![0; 112];
/// bytes[0..4].copy_from_slice(&112u32.to_be_bytes());
/// bytes[4..8].copy_from_slice(&65556u32.to_be_bytes());
/// bytes[104..112].copy_from_slice(&u64::MAX.to_be_bytes());
///
/// let block = Block::parse(&bytes)?;
/// assert_eq!(block.zone_type(), ZoneType::Edkey);
/// assert_eq!(block.expiry_micros(), u64::MAX);
/// assert!(!block.has_valid_signature());
/// # Ok::<(), rainbarrel::namecache::BlockError>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Block {
    bytes: Arc<[u8]>,
    zone_type: ZoneType,
}

impl Block {
    /// The length of a block with no records.
    pub const MIN_LEN: usize = 112;
    /// The length of a block that fills a message.
    pub const MAX_LEN: usize = 65_519;

    /// Checks the layout of `bytes` and copies them. It does not check the signature.
    pub fn parse(bytes: &[u8]) -> Result<Self, BlockError> {
        let actual = bytes.len();
        if actual < Self::MIN_LEN {
            return Err(BlockError::TooShort(actual));
        }
        if actual > Self::MAX_LEN {
            return Err(BlockError::TooLong);
        }
        let declared = u32::from_be_bytes(field(bytes, 0));
        if u32::try_from(actual) != Ok(declared) {
            return Err(BlockError::WrongSize { declared, actual });
        }
        let zone_type = match u32::from_be_bytes(field(bytes, ZONE_TYPE)) {
            65_536 => ZoneType::Pkey,
            65_556 => ZoneType::Edkey,
            other => return Err(BlockError::UnknownZoneType(other)),
        };
        Ok(Self {
            bytes: bytes.into(),
            zone_type,
        })
    }

    /// The whole block, exactly as it was parsed.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The kind of key that signed it.
    pub fn zone_type(&self) -> ZoneType {
        self.zone_type
    }

    /// Computes the key that it is kept under.
    pub fn query(&self) -> Query {
        Query(Sha512::digest(&self.bytes[DERIVED_KEY..SIGNATURE]).into())
    }

    /// When it expires, in microseconds since 1970. `u64::MAX` means never.
    pub fn expiry_micros(&self) -> u64 {
        u64::from_be_bytes(field(&self.bytes, EXPIRY))
    }

    /// Whether the holder of its derived key signed this expiry and these records.
    pub fn has_valid_signature(&self) -> bool {
        signature::verify(
            self.zone_type,
            &field(&self.bytes, DERIVED_KEY),
            &field(&self.bytes, SIGNATURE),
            &self.bytes[EXPIRY..],
        )
    }

    /// The expiry on the engine's clock. It saturates, so never use it to compare two blocks.
    pub(super) fn deadline(&self) -> Timestamp {
        Timestamp::from_duration(std::time::Duration::from_micros(self.expiry_micros()))
    }
}

/// A field of the header, in bytes whose length has been checked.
fn field<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[start + index])
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Block")
            .field("zone_type", &self.zone_type)
            .field("query", &self.query())
            .field("expiry_micros", &self.expiry_micros())
            .field("len", &self.bytes.len())
            .finish()
    }
}

/// Why some bytes are not a [`Block`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BlockError {
    /// There are only this many, fewer than [`Block::MIN_LEN`].
    #[error("the block has {0} bytes, but its header takes {min}", min = Block::MIN_LEN)]
    TooShort(usize),
    /// There are more than [`Block::MAX_LEN`].
    #[error("the block is over the limit of {max} bytes", max = Block::MAX_LEN)]
    TooLong,
    /// The size field does not match their number.
    #[error("the block has {actual} bytes, but its size field says {declared}")]
    WrongSize {
        /// What the field says.
        declared: u32,
        /// How many there are.
        actual: usize,
    },
    /// The zone type is neither PKEY nor EDKEY.
    #[error("zone type {0} is neither PKEY (65536) nor EDKEY (65556)")]
    UnknownZoneType(u32),
}
