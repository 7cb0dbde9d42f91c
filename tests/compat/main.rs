//! `compat::moka`, in what moka's own examples and tests (see `.ci/moka.sh`) leave out.

#![forbid(unsafe_code)]

mod async_listener;
mod blocking;
mod expiry;

use rainbarrel::compat::moka::notification::RemovalCause;
use std::sync::{Arc, Mutex};

/// What a listener has heard. Clones share one list.
#[derive(Clone, Default)]
struct Heard(Arc<Mutex<Vec<(u32, RemovalCause)>>>);

impl Heard {
    fn push(&self, value: u32, cause: RemovalCause) {
        self.0.lock().unwrap().push((value, cause));
    }

    fn listener(&self) -> impl Fn(Arc<u32>, u32, RemovalCause) + use<> {
        let heard = self.clone();
        move |_, value, cause| heard.push(value, cause)
    }

    fn take(&self) -> Vec<(u32, RemovalCause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}
