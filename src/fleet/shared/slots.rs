//! A cluster's hash slots, and who owns them.

use crate::fleet::url::Address;
use crc::{CRC_16_XMODEM, Crc};

const SLOTS: u16 = 16384;

/// Only a key's hash tag counts, if it has one: the bytes from its first `{` to the next `}`.
pub(super) fn slot_of(key: &[u8]) -> u16 {
    static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let tag = || {
        let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
    };
    CRC.checksum(tag().unwrap_or(key)) % SLOTS
}

/// An address that `reporter` gave. An empty host means the reporter's own.
pub(super) fn reported_address(host: &str, port: u16, reporter: &Address) -> Address {
    let host = match host {
        "" => reporter.host.clone(),
        _ => host.into(),
    };
    Address { host, port }
}

/// Reads the `slot host:port` of a `MOVED` or `ASK`.
pub(super) fn parse_redirection(text: &str, reporter: &Address) -> Option<(u16, Address)> {
    let (slot, address) = text.split_once(' ')?;
    let (host, port) = address.rsplit_once(':')?;
    let slot = slot.parse().ok().filter(|&slot| slot < SLOTS)?;
    Some((slot, reported_address(host, port.parse().ok()?, reporter)))
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct SlotRange {
    pub(super) first: u16,
    pub(super) last: u16,
    pub(super) owner: Address,
}

/// Ranges in order. None overlap, and neighbours with one owner are joined.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct SlotMap(Vec<SlotRange>);

impl SlotMap {
    /// Leaves out ranges that make no sense.
    pub(super) fn new(mut ranges: Vec<SlotRange>) -> Self {
        ranges.retain(|range| range.first <= range.last && range.last < SLOTS);
        ranges.sort_by_key(|range| range.first);
        ranges.dedup_by(|next, previous| {
            let continues = next.first == previous.last + 1 && next.owner == previous.owner;
            if continues {
                previous.last = next.last;
            }
            continues || next.first <= previous.last
        });
        Self(ranges)
    }

    pub(super) fn whole(owner: &Address) -> Self {
        Self(vec![SlotRange {
            first: 0,
            last: SLOTS - 1,
            owner: owner.clone(),
        }])
    }

    fn range_of(&self, slot: u16) -> Option<&SlotRange> {
        let index = self.0.partition_point(|range| range.last < slot);
        self.0.get(index).filter(|range| range.first <= slot)
    }

    pub(super) fn owner(&self, slot: u16) -> Option<&Address> {
        self.range_of(slot).map(|range| &range.owner)
    }

    /// Once for each of their ranges.
    pub(super) fn owners(&self) -> impl Iterator<Item = &Address> {
        self.0.iter().map(|range| &range.owner)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.0
            .iter()
            .map(|range| range.last - range.first + 1)
            .sum::<u16>()
            == SLOTS
    }

    /// The owners who do not own all their slots in `newer`.
    pub(super) fn losers<'a>(&'a self, newer: &'a Self) -> impl Iterator<Item = &'a Address> {
        let is_kept = |old: &SlotRange| {
            newer
                .range_of(old.first)
                .is_some_and(|new| new.owner == old.owner && old.last <= new.last)
        };
        self.0
            .iter()
            .filter(move |old| !is_kept(old))
            .map(|old| &old.owner)
    }

    pub(super) fn with_owner(&self, slot: u16, owner: &Address) -> Self {
        let range = |first, last, owner: &Address| SlotRange {
            first,
            last,
            owner: owner.clone(),
        };
        let mut ranges = vec![range(slot, slot, owner)];
        for old in &self.0 {
            if old.first < slot {
                ranges.push(range(old.first, old.last.min(slot - 1), &old.owner));
            }
            if slot < old.last {
                ranges.push(range(old.first.max(slot + 1), old.last, &old.owner));
            }
        }
        Self::new(ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(port: u16) -> Address {
        Address {
            host: "::1".into(),
            port,
        }
    }

    #[test]
    fn slots_follow_hash_tags() {
        // The check value of CRC-16/XMODEM.
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"a{123456789}{b}"), 0x31C3);
        assert_eq!(slot_of(b"a{{b}}"), slot_of(b"{b"));
        assert_ne!(slot_of(b"a{}{123456789}"), 0x31C3);
    }

    #[test]
    fn redirections_may_omit_the_host() {
        assert_eq!(
            parse_redirection("7 ::1:9", &address(1)),
            Some((7, address(9)))
        );
        assert_eq!(
            parse_redirection("7 :9", &address(1)),
            Some((7, address(9)))
        );
        assert_eq!(parse_redirection("16384 ::1:9", &address(1)), None);
    }

    #[test]
    fn a_slot_moves_away_and_back() {
        let (a, b) = (address(1), address(2));
        let whole = SlotMap::whole(&a);
        for slot in [0, 100, SLOTS - 1] {
            let moved = whole.with_owner(slot, &b);
            assert!(moved.is_complete());
            let owned_by_b: Vec<_> = (0..SLOTS)
                .filter(|&slot| moved.owner(slot) == Some(&b))
                .collect();
            assert_eq!(owned_by_b, [slot]);
            assert_eq!(whole.losers(&moved).collect::<Vec<_>>(), [&a]);
            assert_eq!(moved.losers(&whole).collect::<Vec<_>>(), [&b]);
            assert_eq!(moved.with_owner(slot, &a), whole);
        }
    }
}
