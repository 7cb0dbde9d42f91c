//! The network that an address belongs to.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The network of a client's address, as an authority.
///
/// An IPv6 host may use any address of its /64, so a quota for each address would not hold it.
/// An IPv4-mapped address (`::ffff:192.0.2.1`), which is how a dual-stack socket reports an IPv4
/// client, counts as IPv4.
///
/// ```
/// use rainbarrel::authority::IpPrefix;
/// use rainbarrel::{Cache, OverCeiling, Quota};
/// use std::net::Ipv6Addr;
///
/// let sessions = Cache::builder()
///     .max_capacity(1_000)
///     .authority(|client: &Ipv6Addr, _: &()| IpPrefix::of(*client))
///     .default_quota(Quota::new().ceiling(10, OverCeiling::EvictOwn))
///     .build();
/// for host in 0..500 {
///     sessions.insert(Ipv6Addr::new(0x2001, 0xdb8, 0, 1, 0, 0, 0, host), ());
/// }
/// let (network, usage) = sessions.heaviest(1)[0];
/// assert_eq!(network.to_string(), "2001:db8:0:1::/64");
/// assert_eq!(usage.entries, 10);
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IpPrefix {
    network: IpAddr,
    length: u8,
}

impl IpPrefix {
    /// An IPv4 address by itself, or the /64 of an IPv6 address.
    #[inline]
    pub fn of(address: impl Into<IpAddr>) -> Self {
        Self::with_lengths(address, 32, 64)
    }

    /// The first `v4_length` bits of an IPv4 address, or the first `v6_length` of an IPv6 address.
    /// A length beyond the address's own means all of it.
    ///
    /// Providers often give one customer a /56 or a /48, so use those against a determined source.
    #[inline]
    pub fn with_lengths(address: impl Into<IpAddr>, v4_length: u8, v6_length: u8) -> Self {
        let (network, length) = match address.into().to_canonical() {
            IpAddr::V4(address) => {
                let host_bits = u32::MAX.checked_shr(v4_length.into()).unwrap_or(0);
                let network = Ipv4Addr::from_bits(address.to_bits() & !host_bits);
                (network.into(), v4_length.min(32))
            }
            IpAddr::V6(address) => {
                let host_bits = u128::MAX.checked_shr(v6_length.into()).unwrap_or(0);
                let network = Ipv6Addr::from_bits(address.to_bits() & !host_bits);
                (network.into(), v6_length.min(128))
            }
        };
        Self { network, length }
    }

    /// The lowest address of the network.
    pub fn network(self) -> IpAddr {
        self.network
    }

    /// How many leading bits its addresses share.
    pub fn length(self) -> u8 {
        self.length
    }
}

/// CIDR notation, such as `192.0.2.0/24`.
impl fmt::Display for IpPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.network, self.length)
    }
}

// Alarms log an authority with `Debug`.
impl fmt::Debug for IpPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// As a pair of the network and the length.
#[cfg(feature = "serde")]
impl serde::Serialize for IpPrefix {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.network, self.length).serialize(serializer)
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for IpPrefix {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (network, length) = <(IpAddr, u8)>::deserialize(deserializer)?;
        Ok(Self::with_lengths(network, length, length))
    }
}
