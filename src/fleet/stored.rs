//! What a key holds on the server. `docs/fleet.md` describes the format.

use super::settings::Settings;
use super::{Codec, Error, random};

// No UTF-8 text starts with these, so another program's strings are not taken for ours.
const LEASE: u8 = 0xF5;
const VALUE: u8 = 0xF6;
const NOT_FOUND: u8 = 0xF7;
const FORMAT_VERSION: u8 = 1;

/// A lease that no other holder has.
pub(super) fn new_lease() -> Vec<u8> {
    let token = [random(), random()].map(u64::to_be_bytes);
    [&[LEASE, FORMAT_VERSION], token.as_flattened()].concat()
}

/// Leases of every format version count, so that releases wait for each other's loads.
pub(super) fn is_lease(bytes: &[u8]) -> bool {
    bytes.first() == Some(&LEASE)
}

/// The stored form of answers: a value, or `None` for "not found".
pub(super) struct Format<V> {
    codec: Box<dyn Codec<V>>,
    value_version: u32,
    max_value_size: usize,
}

impl<V: 'static> Format<V> {
    pub(super) fn new(codec: impl Codec<V>, settings: &Settings) -> Self {
        Self {
            codec: Box::new(codec),
            value_version: settings.value_version,
            max_value_size: settings.max_value_size,
        }
    }

    fn header(&self, kind: u8) -> [u8; 6] {
        let [a, b, c, d] = self.value_version.to_be_bytes();
        [kind, FORMAT_VERSION, a, b, c, d]
    }

    pub(super) fn not_found(&self) -> Vec<u8> {
        self.header(NOT_FOUND).to_vec()
    }

    pub(super) fn encode(&self, answer: Option<&V>) -> Result<Vec<u8>, Error> {
        let Some(value) = answer else {
            return Ok(self.not_found());
        };
        let mut payload = Vec::new();
        self.codec
            .encode(value, &mut payload)
            .map_err(|error| Error::Encode(error.into()))?;
        let (size, limit) = (payload.len(), self.max_value_size);
        if size > limit {
            return Err(Error::ValueTooLarge { size, limit });
        }
        Ok([&self.header(VALUE), payload.as_slice()].concat())
    }

    /// `None` if the bytes are not an answer that this release can read.
    pub(super) fn decode(&self, bytes: &[u8]) -> Option<Option<V>> {
        if bytes == self.header(NOT_FOUND) {
            return Some(None);
        }
        let payload = bytes
            .strip_prefix(&self.header(VALUE))
            .filter(|payload| payload.len() <= self.max_value_size)?;
        self.codec.decode(payload).ok().map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::Cbor;

    const STORED_VALUE: &[u8] = include_bytes!("../../tests/fleet/fixtures/value-v1.bin");
    const STORED_NOT_FOUND: &[u8] = include_bytes!("../../tests/fleet/fixtures/not-found-v1.bin");
    const STORED_LEASE: &[u8] = include_bytes!("../../tests/fleet/fixtures/lease-v1.bin");

    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct User {
        id: u32,
        name: String,
    }

    fn format(value_version: u32) -> Format<User> {
        let settings = Settings {
            value_version,
            ..Settings::default()
        };
        Format::new(Cbor, &settings)
    }

    #[test]
    fn version_1_is_read_and_written() {
        let user = User {
            id: 42,
            name: "Zoë".into(),
        };
        assert_eq!(format(7).encode(Some(&user)).unwrap(), STORED_VALUE);
        assert_eq!(format(7).decode(STORED_VALUE), Some(Some(user)));
        assert_eq!(format(7).encode(None).unwrap(), STORED_NOT_FOUND);
        assert_eq!(format(7).decode(STORED_NOT_FOUND), Some(None));
        assert!(is_lease(STORED_LEASE) && !is_lease(STORED_VALUE));
        let lease = new_lease();
        assert_eq!(
            (&lease[..2], lease.len()),
            (&STORED_LEASE[..2], STORED_LEASE.len())
        );
    }

    #[test]
    fn anything_else_is_a_miss() {
        for length in 0..STORED_VALUE.len() {
            assert_eq!(format(7).decode(&STORED_VALUE[..length]), None);
        }
        let mut later_format = STORED_VALUE.to_vec();
        later_format[1] += 1;
        for bytes in [&[STORED_VALUE, b"\n"].concat(), &later_format, STORED_LEASE] {
            assert_eq!(format(7).decode(bytes), None);
        }
        assert_eq!(format(8).decode(STORED_VALUE), None);
        assert_eq!(format(8).decode(STORED_NOT_FOUND), None);
    }
}
