//! Tokens and the protocol's numbers.

use std::fmt;

/// Links a reply or a notification to the message that caused it.
///
/// Draw the bytes from a cryptographic generator: whoever guesses a token can answer its query.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub [u8; 16]);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A signature algorithm. Unknown numbers are stored and compared like known ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Algorithm(pub u64);

impl Algorithm {
    /// Ed25519, which every server must support.
    pub const ED25519: Self = Self(1);
    /// Ed448.
    pub const ED448: Self = Self(2);

    /// The length of a public key in bytes, if the algorithm is known.
    pub fn key_len(self) -> Option<usize> {
        match self {
            Self::ED25519 => Some(32),
            Self::ED448 => Some(57),
            _ => None,
        }
    }
}

/// Tells apart the keys that one authority uses at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyPhase(pub u64);

/// The system of trust that a key belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeySpace(pub u64);

impl KeySpace {
    /// The RAINS delegation chain.
    pub const RAINS: Self = Self(0);
}

/// What an assertion says about its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ObjectType {
    /// An alias.
    Name = 1,
    /// An IPv6 address.
    Ipv6 = 2,
    /// An IPv4 address.
    Ipv4 = 3,
    /// The name of a server for the zone.
    Redirection = 4,
    /// A key of the zone.
    Delegation = 5,
    /// The names that the zone allows.
    Nameset = 6,
    /// A certificate, or its hash.
    Certificate = 7,
    /// A service's host and port.
    Service = 8,
    /// The zone's registrar.
    Registrar = 9,
    /// The zone's registrant.
    Registrant = 10,
    /// A key with which a server signs whole messages.
    InfraKey = 11,
    /// A key outside the delegation chain.
    ExtraKey = 12,
    /// The key that the zone wants delegated next.
    NextKey = 13,
    /// A SCION address.
    ScionAddress = 14,
}

impl ObjectType {
    const ALL: [Self; 14] = [
        Self::Name,
        Self::Ipv6,
        Self::Ipv4,
        Self::Redirection,
        Self::Delegation,
        Self::Nameset,
        Self::Certificate,
        Self::Service,
        Self::Registrar,
        Self::Registrant,
        Self::InfraKey,
        Self::ExtraKey,
        Self::NextKey,
        Self::ScionAddress,
    ];

    /// The number on the wire.
    pub const fn code(self) -> u64 {
        self as u64
    }

    /// The type with this number on the wire, if there is one.
    pub fn from_code(code: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.code() == code)
    }
}

/// A set of [`ObjectType`]s. In a question or a lookup, the empty set asks for any type.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TypeSet(u32);

impl TypeSet {
    /// The empty set.
    pub const ANY: Self = Self(0);

    /// Whether `object_type` is a member.
    pub fn contains(self, object_type: ObjectType) -> bool {
        self.0 & Self::from(object_type).0 != 0
    }

    /// The members, by ascending number.
    pub fn iter(self) -> impl Iterator<Item = ObjectType> {
        let all = ObjectType::ALL.into_iter();
        all.filter(move |&member| self.contains(member))
    }

    /// As what a section carries. Bit 0 is no type's, and lets an empty set answer "any".
    pub(crate) fn carried_bits(self) -> u32 {
        self.0 | 1
    }

    /// As what a question wants. It meets the `carried_bits` of each section that answers it.
    pub(crate) fn wanted_bits(self) -> u32 {
        if self == Self::ANY { u32::MAX } else { self.0 }
    }
}

impl From<ObjectType> for TypeSet {
    fn from(object_type: ObjectType) -> Self {
        Self(1 << object_type.code())
    }
}

impl<const N: usize> From<[ObjectType; N]> for TypeSet {
    fn from(types: [ObjectType; N]) -> Self {
        types.into_iter().collect()
    }
}

impl FromIterator<ObjectType> for TypeSet {
    fn from_iter<I: IntoIterator<Item = ObjectType>>(types: I) -> Self {
        let members = types.into_iter().map(Self::from);
        Self(members.fold(0, |bits, member| bits | member.0))
    }
}

impl fmt::Debug for TypeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// The notifications that a server sends on what its caches say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Notification {
    /// The peer's capability hash is unknown; it should send the full list.
    SendFullCapabilities = 399,
    /// A section contradicts cached ones.
    Inconsistent = 403,
    /// A query went unanswered.
    NoAssertionAvailable = 504,
}

impl Notification {
    /// The number on the wire.
    pub const fn code(self) -> u64 {
        self as u64
    }
}
