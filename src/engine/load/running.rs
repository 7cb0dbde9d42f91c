//! A load whose loader is running, however it holds its key.

use super::claimed::ClaimedLoad;
use super::flight::LoadResult;
use super::pending::PendingLoad;
use crate::engine::typed::Engine;
use crate::raw::Scope;
use crate::types::{Authority, EntryOptions};
use std::sync::Arc;

/// Dropping it before it has ended passes the load on to another caller.
pub(super) enum Load<'e, K, V, A: Authority> {
    Pending(PendingLoad<'e, K, V, A>),
    Nodeless(NodelessLoad<'e, K, V, A>),
}

/// A load that has no pending node.
pub(super) struct NodelessLoad<'e, K, V, A: Authority> {
    engine: &'e Engine<K, V, A>,
    hold: Hold<K, V>,
}

/// How such a load holds its key.
pub(super) enum Hold<K, V> {
    Claim(Box<ClaimedLoad<K, V>>),
    /// The load is past a bound. Nobody waits for it, and it stores nothing.
    Nothing,
    Ended,
}

impl<'e, K, V, A: Authority> From<PendingLoad<'e, K, V, A>> for Load<'e, K, V, A> {
    #[inline(always)]
    fn from(load: PendingLoad<'e, K, V, A>) -> Self {
        Self::Pending(load)
    }
}

impl<'e, K, V, A: Authority> Load<'e, K, V, A> {
    pub(super) fn new(engine: &'e Engine<K, V, A>, hold: Hold<K, V>) -> Self {
        Self::Nodeless(NodelessLoad { engine, hold })
    }

    /// The word for the [`Scope`] in which the loader runs and the load is finished.
    #[inline(always)]
    pub(super) fn scope_word(&self) -> usize {
        match self {
            Self::Pending(load) => load.scope_word(),
            Self::Nodeless(load) => match &load.hold {
                Hold::Claim(claimed) => claimed.scope_word(),
                Hold::Nothing | Hold::Ended => 0,
            },
        }
    }
}

impl<K: Eq + Clone, V: Clone, A: Authority> Load<'_, K, V, A> {
    /// Stores and shares what the loader has returned. `scope` has [`Self::scope_word`] until the
    /// load has ended, since `Clone` and the weigher can no more wait for it than the loader can.
    #[inline(never)]
    pub(super) fn finish<E: Send + Sync + 'static>(
        self,
        result: Result<(V, EntryOptions), E>,
        scope: &Scope,
    ) -> Result<V, Arc<E>> {
        match (self, result) {
            (Self::Pending(load), result) => load.finish(result, scope),
            (Self::Nodeless(load), Ok((value, options))) => {
                load.complete(&value, options, scope);
                Ok(value)
            }
            (Self::Nodeless(mut load), Err(error)) => {
                let error = Arc::new(error);
                scope.set(0);
                load.fail(LoadResult::Error(Arc::clone(&error) as _));
                Err(error)
            }
        }
    }
}

impl<K, V, A: Authority> Drop for NodelessLoad<'_, K, V, A> {
    fn drop(&mut self) {
        self.fail(LoadResult::Abandoned);
    }
}

impl<K, V, A: Authority> NodelessLoad<'_, K, V, A> {
    #[cold]
    fn fail(&mut self, result: LoadResult<V>) {
        let engine = self.engine;
        match std::mem::replace(&mut self.hold, Hold::Ended) {
            Hold::Claim(mut claimed) => claimed.end_with(engine, result, 0),
            Hold::Nothing => {
                _ = (engine.context(&engine.map.enter()).counters().load_failures).add(1)
            }
            Hold::Ended => {}
        }
    }
}

impl<K: Eq + Clone, V: Clone, A: Authority> NodelessLoad<'_, K, V, A> {
    #[cold]
    fn complete(mut self, value: &V, options: EntryOptions, scope: &Scope) {
        let engine = self.engine;
        if let Hold::Claim(claimed) = &mut self.hold {
            let shared = LoadResult::Value(value.clone());
            claimed.complete_with(engine, (value.clone(), options), None, shared, Some(scope));
        } else {
            engine.context(&engine.map.enter()).counters().loads.add(1);
        }
        self.hold = Hold::Ended;
    }
}
