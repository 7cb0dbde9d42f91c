//! The caches of a RAINS name server.
//!
//! [`Caches`] builds all ten from one [`Config`] and offers the calls that span several. Each cache
//! also works alone. They verify no signature and send nothing: they say what to do through return
//! values and [`Event`]s. Sections stay the server's own types, behind [`Assertion`] and
//! [`NegativeSection`]. `docs/rains.md` is the manual.
//!
//! ```
//! use std::sync::Arc;
//! use rainbarrel::rains::*;
//!
//! #[derive(Debug, PartialEq, Eq, Hash)]
//! struct Delegation { child: Subject, parent: Name, validity: Validity }
//!
//! impl Assertion for Delegation {
//!     fn zone(&self) -> Name { self.parent.clone() }
//!     fn subject(&self) -> Subject { self.child.clone() }
//!     fn context(&self) -> Context { Context::GLOBAL }
//!     fn types(&self) -> TypeSet { ObjectType::Delegation.into() }
//!     fn validity(&self) -> Validity { self.validity }
//! }
//! # #[derive(Debug, PartialEq, Eq, Hash)]
//! # struct Shard(Name, SubjectRange, Validity);
//! # impl NegativeSection for Shard {
//! #     fn zone(&self) -> Name { self.0.clone() }
//! #     fn context(&self) -> Context { Context::GLOBAL }
//! #     fn range(&self) -> SubjectRange { self.1.clone() }
//! #     fn validity(&self) -> Validity { self.2 }
//! # }
//!
//! struct Server;
//!
//! impl Protocol for Server {
//!     type Assertion = Delegation;
//!     type Negative = Shard;
//!     type Section = &'static str;
//!     type Query = ();
//!     type Connection = dyn Connection;
//! }
//!
//! let caches = Caches::<Server>::new(&Config::default(), &Environment::new())?;
//! let today = Validity::new(caches.now(), caches.now().plus_secs(86_400));
//! let sender = Peer::tls("192.0.2.1:55553".parse()?);
//! # let (message_token, random_token) = (Token([1; 16]), Token([2; 16]));
//!
//! // A section arrives before the key that signed it, so it is parked.
//! let slot = KeySlot::new("ch.".parse()?, Context::GLOBAL, Algorithm::ED25519, KeyPhase(0));
//! let waiter = SectionWaiter::new(Arc::new("a section of ch."), sender, message_token, slot);
//! let parked = caches.key_or_park(waiter, today, || caches.upstream(random_token, sender))?;
//! assert!(matches!(parked, KeyOrParked::Parked { send: Some(_), .. }));
//!
//! // Storing the key hands the section back.
//! let key = PublicKey::new(Algorithm::ED25519, KeyPhase(0), &[7; 32], today)?;
//! let proof = Delegation { child: "ch".parse()?, parent: Name::ROOT, validity: today };
//! let stored = caches.store_key(key, Arc::new(proof), Pinning::Evictable)?;
//! assert_eq!(*stored.released[0].section, "a section of ch.");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod assertion;
mod caches;
mod capability;
mod checkpoint;
mod config;
mod connection;
mod domain;
mod environment;
mod event;
mod key;
mod key_cache;
mod negative;
mod outcome;
mod pending_key;
mod pending_query;
mod redirect;
mod section;
mod store;
mod upkeep;
mod upstream;

pub use assertion::{AssertionCache, Lookup};
pub use caches::{Caches, KeyOrParked, Maintenance, Protocol, StoredKey};
pub use capability::CapabilityCache;
pub use checkpoint::{CheckpointError, CheckpointProblem, Codec, Restored};
pub use config::{Authority, Config, ConfigError, RedirectPolicy};
pub use connection::{CachedConnection, Connection, ConnectionCache};
pub use domain::*;
pub use environment::Environment;
pub use event::{CacheKind, DropReason, Event};
pub use key::{KeyLengthError, KeySlot, ProvenKey, PublicKey, Selector};
pub use key_cache::{
    ExtraKeyCache, ExtraKeys, InfraKeyCache, InfraKeys, KeyCache, KeyRole, ZoneKeyCache, ZoneKeys,
};
pub use negative::NegativeCache;
pub use outcome::{Inserted, Refusal};
pub use pending_key::{PendingKeyCache, SectionWaiter};
pub use pending_query::{
    Answered, PendingQueryCache, QueryWaiter, Question, Released, TooManyPhases,
};
pub use redirect::{Redirect, RedirectCache};
pub use section::{AnySection, Assertion, Cached, Include, NegativeSection, Pinning, Section};
pub use upstream::{Parked, Upstream};
