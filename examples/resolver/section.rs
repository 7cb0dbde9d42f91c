//! The server's own section types, signed with Ed25519, and the traits that the caches need.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::SystemTime;

use rainbarrel::Timestamp;
use rainbarrel::rains::{
    self, Algorithm, Context, KeyPhase, KeySlot, Name, ObjectType, PublicKey, Subject,
    SubjectRange, TypeSet, UnixTime, Validity,
};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::wire::{cbor, random};

const SIGNATURE_LIFETIME_SECS: u64 = 3600;

pub(crate) type Assertion = Signed<Claim>;
pub(crate) type Shard = Signed<Gap>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Section {
    Assertion(Arc<Assertion>),
    Shard(Arc<Shard>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Signed<T> {
    pub(crate) header: Header,
    pub(crate) body: T,
    signature: Vec<u8>,
}

/// Who signed, with which key, and for how long. Everything here is in the global context.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) zone: Name,
    phase: u64,
    since: u64,
    until: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) subject: Subject,
    pub(crate) object: Object,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Object {
    Ipv4(Ipv4Addr),
    /// The subject is a zone, and this server answers for it.
    Redirection(Name),
    /// The subject is a server, and listens here.
    Service(SocketAddr),
    /// The subject is a zone, and signs with this key.
    Delegation {
        phase: u64,
        key: [u8; 32],
    },
}

/// The zone has no subject between these two.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(
    try_from = "(Option<Subject>, Option<Subject>)",
    into = "(Option<Subject>, Option<Subject>)"
)]
pub(crate) struct Gap(pub(crate) SubjectRange);

impl TryFrom<(Option<Subject>, Option<Subject>)> for Gap {
    type Error = rains::EmptyRange;

    fn try_from(
        (start, end): (Option<Subject>, Option<Subject>),
    ) -> std::result::Result<Self, Self::Error> {
        SubjectRange::new(start, end).map(Self)
    }
}

impl From<Gap> for (Option<Subject>, Option<Subject>) {
    fn from(Gap(range): Gap) -> Self {
        (range.start().cloned(), range.end().cloned())
    }
}

impl Header {
    pub(crate) fn validity(&self) -> Validity {
        Validity::new(UnixTime(self.since), UnixTime(self.until))
    }

    pub(crate) fn key_slot(&self) -> KeySlot {
        KeySlot::new(
            self.zone.clone(),
            Context::GLOBAL,
            Algorithm::ED25519,
            KeyPhase(self.phase),
        )
    }
}

impl Section {
    pub(crate) fn header(&self) -> &Header {
        match self {
            Self::Assertion(assertion) => &assertion.header,
            Self::Shard(shard) => &shard.header,
        }
    }

    pub(crate) fn is_signed_by(&self, key: &PublicKey) -> bool {
        let (content, signature) = match self {
            Self::Assertion(signed) => (cbor(&(&signed.header, &signed.body)), &signed.signature),
            Self::Shard(signed) => (cbor(&(&signed.header, &signed.body)), &signed.signature),
        };
        UnparsedPublicKey::new(&ED25519, key.bytes())
            .verify(&content, signature)
            .is_ok()
    }
}

impl Assertion {
    pub(crate) fn name(&self) -> Result<Name> {
        Ok(self.body.subject.in_zone(&self.header.zone)?)
    }

    /// The key that this assertion delegates to, which is valid as long as the assertion is.
    pub(crate) fn delegated_key(&self) -> Option<PublicKey> {
        let Object::Delegation { phase, key } = &self.body.object else {
            return None;
        };
        PublicKey::new(
            Algorithm::ED25519,
            KeyPhase(*phase),
            key,
            self.header.validity(),
        )
        .ok()
    }
}

impl rains::Assertion for Assertion {
    fn zone(&self) -> Name {
        self.header.zone.clone()
    }

    fn subject(&self) -> Subject {
        self.body.subject.clone()
    }

    fn context(&self) -> Context {
        Context::GLOBAL
    }

    fn types(&self) -> TypeSet {
        TypeSet::from(match self.body.object {
            Object::Ipv4(_) => ObjectType::Ipv4,
            Object::Redirection(_) => ObjectType::Redirection,
            Object::Service(_) => ObjectType::Service,
            Object::Delegation { .. } => ObjectType::Delegation,
        })
    }

    fn validity(&self) -> Validity {
        self.header.validity()
    }
}

impl rains::NegativeSection for Shard {
    fn zone(&self) -> Name {
        self.header.zone.clone()
    }

    fn context(&self) -> Context {
        Context::GLOBAL
    }

    fn range(&self) -> SubjectRange {
        self.body.0.clone()
    }

    fn validity(&self) -> Validity {
        self.header.validity()
    }
}

/// `name` relative to `zone`, if it lies below it.
pub(crate) fn subject_in(name: &Name, zone: &Name) -> Option<Subject> {
    let labels = name.as_str().strip_suffix(zone.as_str())?;
    Subject::new(if zone.is_root() {
        labels
    } else {
        labels.strip_suffix('.')?
    })
    .ok()
}

/// One private key of a zone.
pub(crate) struct Signer {
    zone: Name,
    phase: u64,
    key: Ed25519KeyPair,
}

impl Signer {
    pub(crate) fn generate(zone: &str, phase: u64) -> Result<Self> {
        let key = Ed25519KeyPair::from_seed_unchecked(&random::<32>())
            .map_err(|error| error.to_string())?;
        Ok(Self {
            zone: zone.parse()?,
            phase,
            key,
        })
    }

    pub(crate) fn sign<T: Serialize>(&self, body: T) -> Arc<Signed<T>> {
        let UnixTime(since) = Timestamp::from(SystemTime::now()).into();
        let header = Header {
            zone: self.zone.clone(),
            phase: self.phase,
            since,
            until: since + SIGNATURE_LIFETIME_SECS,
        };
        let signature = self.key.sign(&cbor(&(&header, &body))).as_ref().to_vec();
        Arc::new(Signed {
            header,
            body,
            signature,
        })
    }

    pub(crate) fn assert(&self, subject: &str, object: Object) -> Result<Arc<Assertion>> {
        Ok(self.sign(Claim {
            subject: subject.parse()?,
            object,
        }))
    }

    /// Vouches for the key of `child`, whose zone is `subject` in this one.
    pub(crate) fn delegate(&self, subject: &str, child: &Self) -> Result<Arc<Assertion>> {
        let key = child.key.public_key().as_ref().try_into()?;
        self.assert(
            subject,
            Object::Delegation {
                phase: child.phase,
                key,
            },
        )
    }
}
