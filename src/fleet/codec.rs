//! Turning values into bytes and back.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Any error of a [`Codec`].
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// How values travel to and from the server. The default is [`Cbor`].
///
/// ```
/// use rainbarrel::fleet::{Codec, CodecError};
/// use std::sync::Arc;
///
/// struct Verbatim;
///
/// impl Codec<Arc<[u8]>> for Verbatim {
///     fn encode(&self, value: &Arc<[u8]>, output: &mut Vec<u8>) -> Result<(), CodecError> {
///         output.extend_from_slice(value);
///         Ok(())
///     }
///
///     fn decode(&self, bytes: &[u8]) -> Result<Arc<[u8]>, CodecError> {
///         Ok(bytes.into())
///     }
/// }
/// ```
pub trait Codec<V>: Send + Sync + 'static {
    /// Writes the value to `output`, which starts empty.
    ///
    /// # Errors
    /// If the value has no encoding. It is then not cached.
    fn encode(&self, value: &V, output: &mut Vec<u8>) -> Result<(), CodecError>;

    /// Reads what [`encode`](Self::encode) wrote, perhaps in another release of your program.
    ///
    /// # Errors
    /// If the bytes are no such value. The read is then a miss.
    fn decode(&self, bytes: &[u8]) -> Result<V, CodecError>;
}

/// serde, in CBOR (RFC 8949). Fields travel by name, so a release can add optional ones.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Cbor;

impl<V: Serialize + DeserializeOwned> Codec<V> for Cbor {
    fn encode(&self, value: &V, output: &mut Vec<u8>) -> Result<(), CodecError> {
        Ok(ciborium::into_writer(value, output)?)
    }

    fn decode(&self, mut bytes: &[u8]) -> Result<V, CodecError> {
        let value = ciborium::from_reader(&mut bytes)?;
        if !bytes.is_empty() {
            return Err("more bytes follow the value".into());
        }
        Ok(value)
    }
}
