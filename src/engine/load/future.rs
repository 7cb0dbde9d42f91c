//! Loading for async callers. The future is written by hand, because an `async fn` would store its
//! loader twice, and each layer of wrapping would double it again.

use super::flight::Waiter;
use super::running::Load;
use super::turn::{Turn, take_turn};
use crate::engine::typed::Engine;
use crate::raw::Scope;
use crate::types::{Authority, EntryOptions};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

/// The lookup with which a load begins.
pub(crate) trait Lookup<K, V> {
    /// The key's fresh value, or else its hash and the owned key.
    fn run(self) -> Result<V, (u32, K)>;
}

enum State<'e, K, V, A: Authority, L> {
    Unstarted(L),
    Waiting(Waiter<V>, u32, K),
    Loading(Load<'e, K, V, A>),
    Done,
}

/// What the most general loader returns.
pub(crate) type Loaded<V, E> = Result<(V, EntryOptions), E>;

pin_project_lite::pin_project! {
    pub(crate) struct LoadFuture<'e, K, V, A: Authority, L, F: Future, E, R> {
        // Before the state, so that a cancelled loader has ended when a waiter takes over.
        #[pin]
        loader: F,
        engine: &'e Engine<K, V, A>,
        state: State<'e, K, V, A, L>,
        from_loader: fn(F::Output) -> Loaded<V, E>,
        to_caller: fn(Result<V, Arc<E>>) -> R,
    }
}

impl<'e, K, V, A: Authority, L, F: Future, E, R> LoadFuture<'e, K, V, A, L, F, E, R> {
    /// The two functions convert the loader's result, and the load's.
    #[inline(always)]
    pub(crate) fn new(
        engine: &'e Engine<K, V, A>,
        lookup: L,
        loader: F,
        from_loader: fn(F::Output) -> Loaded<V, E>,
        to_caller: fn(Result<V, Arc<E>>) -> R,
    ) -> Self {
        Self {
            loader,
            engine,
            state: State::Unstarted(lookup),
            from_loader,
            to_caller,
        }
    }
}

/// The next state, or else the value if the key has got one meanwhile.
#[inline(never)]
fn after_miss<'e, K: Eq + Clone, V: Clone, A: Authority, L>(
    engine: &'e Engine<K, V, A>,
    hash: u32,
    key: K,
) -> Result<State<'e, K, V, A, L>, V> {
    match Scope::run(0, |scope| take_turn(engine, hash, key, scope)) {
        Turn::Hit(value) => Err(value),
        Turn::Wait(waiter, key) => Ok(State::Waiting(waiter, hash, key)),
        Turn::Load(load) => Ok(State::Loading(load)),
    }
}

impl<K, V, A, L, F, E, R> Future for LoadFuture<'_, K, V, A, L, F, E, R>
where
    K: Eq + Clone,
    V: Clone,
    A: Authority,
    L: Lookup<K, V>,
    F: Future,
    E: Send + Sync + 'static,
{
    type Output = R;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<R> {
        let mut this = self.project();
        // The state is out of the future while user code runs, so that a panic ends the load.
        let result = loop {
            let (hash, key) = match std::mem::replace(this.state, State::Done) {
                State::Unstarted(lookup) => match lookup.run() {
                    Ok(value) => break Ok(value),
                    Err(missed) => missed,
                },
                State::Waiting(waiter, hash, key) => match waiter.poll(context) {
                    Poll::Ready(Some(result)) => break result,
                    Poll::Ready(None) => (hash, key),
                    Poll::Pending => {
                        *this.state = State::Waiting(waiter, hash, key);
                        return Poll::Pending;
                    }
                },
                State::Loading(load) => {
                    break ready!(Scope::run(load.scope_word(), |scope| {
                        match this.loader.as_mut().poll(context) {
                            Poll::Ready(output) => {
                                Poll::Ready(load.finish((this.from_loader)(output), scope))
                            }
                            Poll::Pending => {
                                *this.state = State::Loading(load);
                                Poll::Pending
                            }
                        }
                    }));
                }
                State::Done => panic!("a load was polled after it had ended"),
            };
            match after_miss(this.engine, hash, key) {
                Ok(state) => *this.state = state,
                Err(value) => break Ok(value),
            }
        };
        Poll::Ready((this.to_caller)(result))
    }
}
