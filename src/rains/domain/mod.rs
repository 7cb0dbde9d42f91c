//! The words of the protocol, as checked types.

mod capability;
mod name;
mod number;
mod peer;
mod range;
mod time;

pub use capability::{CapabilityError, CapabilityHash, CapabilityList};
pub use name::{Context, Name, NameError, QueryContext, Subject};
pub use number::{Algorithm, KeyPhase, KeySpace, Notification, ObjectType, Token, TypeSet};
pub use peer::{Peer, Transport};
pub use range::{EmptyRange, SubjectRange};
pub use time::{UnixTime, Validity};
