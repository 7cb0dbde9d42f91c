//! Public keys, and the slots they are found under.

use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::{Algorithm, Context, KeyPhase, KeySpace, Name, Validity};

/// What tells one authority's keys of one algorithm apart: a [`KeyPhase`], or for extra keys a
/// [`KeySpace`].
pub trait Selector: sealed::Number + Copy + Ord + Hash + Debug + Send + Sync + 'static {}

impl Selector for KeyPhase {}
impl Selector for KeySpace {}

pub(super) mod sealed {
    pub trait Number {
        fn from_number(number: u64) -> Self;
        fn number(&self) -> u64;
    }
}

impl sealed::Number for KeyPhase {
    fn from_number(number: u64) -> Self {
        Self(number)
    }

    fn number(&self) -> u64 {
        self.0
    }
}

impl sealed::Number for KeySpace {
    fn from_number(number: u64) -> Self {
        Self(number)
    }

    fn number(&self) -> u64 {
        self.0
    }
}

/// What a signature says about the key that made it. A slot holds several keys over time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct KeySlot<S = KeyPhase> {
    /// The zone that the key signs for, or the name of the server that it belongs to.
    pub zone: Name,
    /// The context.
    pub context: Context,
    /// The signature algorithm.
    pub algorithm: Algorithm,
    /// The phase, or an extra key's key space.
    pub selector: S,
}

/// Hashing is a quarter of a lookup, so this takes two writes where a derived one takes six.
impl<S: Selector> Hash for KeySlot<S> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from(self.algorithm.0) << 64 | u128::from(self.selector.number()));
        if !self.context.is_global() {
            self.context.hash(state);
        }
        state.write(self.zone.as_str().as_bytes());
    }
}

impl<S: Selector> KeySlot<S> {
    /// The slot with these four parts.
    pub fn new(zone: Name, context: Context, algorithm: Algorithm, selector: S) -> Self {
        Self {
            zone,
            context,
            algorithm,
            selector,
        }
    }
}

/// A public key, as an assertion publishes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PublicKey<S = KeyPhase> {
    algorithm: Algorithm,
    selector: S,
    bytes: Arc<[u8]>,
    validity: Validity,
}

/// The longest key of an algorithm that this crate does not know.
const MAX_KEY_LEN: usize = 8192;

impl<S: Selector> PublicKey<S> {
    /// Checks the length: exact for a known algorithm, 1 to 8,192 bytes for any other.
    pub fn new(
        algorithm: Algorithm,
        selector: S,
        bytes: &[u8],
        validity: Validity,
    ) -> Result<Self, KeyLengthError> {
        let len = bytes.len();
        let is_possible = (1..=MAX_KEY_LEN).contains(&len);
        if !algorithm
            .key_len()
            .map_or(is_possible, |exact| len == exact)
        {
            return Err(KeyLengthError { algorithm, len });
        }
        Ok(Self {
            algorithm,
            selector,
            bytes: bytes.into(),
            validity,
        })
    }

    /// The signature algorithm.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// The phase, or an extra key's key space.
    pub fn selector(&self) -> S {
        self.selector
    }

    /// The key itself.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// When it may be used.
    pub fn validity(&self) -> Validity {
        self.validity
    }
}

/// A key's length does not fit its algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a key of algorithm {} has {len} bytes, but must have {}", .algorithm.0, allowed_lengths(self.algorithm))]
pub struct KeyLengthError {
    algorithm: Algorithm,
    len: usize,
}

fn allowed_lengths(algorithm: Algorithm) -> String {
    match algorithm.key_len() {
        Some(exact) => exact.to_string(),
        None => format!("1 to {MAX_KEY_LEN}"),
    }
}

/// A key with the assertion that proves it.
#[derive(Debug)]
#[non_exhaustive]
pub struct ProvenKey<A, S = KeyPhase> {
    /// The key.
    pub key: PublicKey<S>,
    /// The assertion that publishes it.
    pub assertion: Arc<A>,
}
