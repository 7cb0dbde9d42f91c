//! Messages: a length of four bytes, then that much CBOR.

use rainbarrel::rains::{Name, Notification, ObjectType, Token};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::Result;
use crate::section::Section;

const MAX_MESSAGE_BYTES: u32 = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Message {
    token: [u8; 16],
    pub(crate) body: Body,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    CapabilityHash([u8; 32]),
    Capabilities(Vec<String>),
    Query { name: Name, object_type: u64 },
    Sections(Vec<Section>),
    Notification(u64),
}

impl Body {
    pub(crate) fn query(name: &Name, object_type: ObjectType) -> Self {
        Self::Query {
            name: name.clone(),
            object_type: object_type.code(),
        }
    }

    pub(crate) fn notification(notification: Notification) -> Self {
        Self::Notification(notification.code())
    }
}

impl Message {
    pub(crate) fn token(&self) -> Token {
        Token(self.token)
    }

    pub(crate) async fn read(reader: &mut (impl AsyncRead + Unpin)) -> Result<Self> {
        let length = reader.read_u32().await?;
        if length > MAX_MESSAGE_BYTES {
            return Err(format!("a message of {length} bytes is too long").into());
        }
        let mut bytes = vec![0; length as usize];
        reader.read_exact(&mut bytes).await?;
        Ok(ciborium::from_reader(&bytes[..])?)
    }
}

pub(crate) fn frame(token: Token, body: Body) -> Vec<u8> {
    let bytes = cbor(&Message {
        token: token.0,
        body,
    });
    let length = u32::try_from(bytes.len()).unwrap_or(u32::MAX);
    [&length.to_be_bytes()[..], &bytes].concat()
}

pub(crate) fn cbor(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("writing to memory cannot fail");
    bytes
}

pub(crate) fn new_token() -> Token {
    Token(random())
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .expect("the system has no random numbers");
    bytes
}
