//! Taking over a file: checking, indexing and trimming it, on the caller's thread or on its own.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::error::{Error, Result};
use super::scan::Scan;
use super::shared::Shared;
use super::{check, trim};
use crate::namecache::lock;

/// After an error the table takes no more writes.
pub(super) fn run(shared: &Arc<Shared>) -> Result<()> {
    take_over(shared).inspect_err(|error| {
        if !shared.is_closing() {
            _ = shared.with_table(|table| {
                table.fail(error);
                Ok(())
            });
        }
    })
}

fn take_over(shared: &Arc<Shared>) -> Result<()> {
    let (path, limit) = (&shared.path, shared.options.max_file_bytes);
    let size = shared.step(|table, _| {
        trim::remove_copy(&table.file.path);
        Ok(table.file.page_count()? * table.file.page_size)
    })?;
    let oversized = size > limit;
    if oversized {
        tracing::warn!(
            "{path:?} has {size} bytes; checking it, then trimming it to its limit of {limit}"
        );
    }
    check::check_pages(shared)?;
    let scan = Scan::run(shared, if oversized { limit } else { u64::MAX })?;
    scan.index_check.finish(shared)?;
    tracing::info!("checked and indexed {path:?}");

    let copied =
        oversized && tolerate(shared, "copy", trim::by_copying(shared, scan.lowest_listed))?;
    let dropped = shared.step(|table, _| {
        table.transaction(|table| table.file.execute("DROP INDEX IF EXISTS ir_query_hash", []))
    });
    tolerate(shared, "tidy", dropped.map(drop))?;
    if oversized && (copied || tolerate(shared, "trim", trim::in_place(shared))?) {
        // It may hold blocks that were trimmed away.
        shared.front.invalidate_all();
        tracing::warn!("cut {path:?} down to its limit of {limit} bytes");
    }
    shared.step(|table, _| {
        // If trimming failed, the file at least grows no further.
        table.set_max_bytes(limit.max(table.file.used_pages()? * table.file.page_size));
        table.ready = true;
        Ok(())
    })
}

/// Says whether a job succeeded. Its failure is only logged, unless nothing can go on: on a full
/// disk, what is there can still be served.
fn tolerate(shared: &Shared, job: &str, outcome: Result<()>) -> Result<bool> {
    if let Err(error) = &outcome {
        shared.step(|_, _| Ok(()))?;
        tracing::warn!("cannot {job} {:?}: {error}", shared.path);
    }
    Ok(outcome.is_ok())
}

/// A thread that calls [`run`]. Dropping this stops it after its current step, and waits for that.
pub(super) struct Background {
    shared: Arc<Shared>,
    outcome: Arc<Outcome>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Outcome {
    result: Mutex<Option<Result<()>>>,
    known: Condvar,
}

/// Wakes those who wait for the outcome, however the thread ends.
struct NotifyOnDrop(Arc<Outcome>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        lock(&self.0.result).get_or_insert_with(|| Err(Error::after_panic()));
        self.0.known.notify_all();
    }
}

impl Background {
    pub(super) fn start(shared: &Arc<Shared>) -> Result<Self> {
        let outcome = Arc::<Outcome>::default();
        let (ours, notifier) = (Arc::clone(shared), NotifyOnDrop(Arc::clone(&outcome)));
        let work = move || {
            let result = run(&ours);
            if let Err(error) = &result
                && !ours.is_closing()
            {
                tracing::error!(
                    "{}; every store fails from now on",
                    error.naming(&ours.path)
                );
            }
            *lock(&notifier.0.result) = Some(result);
            drop(notifier);
        };
        let thread = thread::Builder::new().name("namecache-check".into());
        Ok(Self {
            thread: Some(thread.spawn(work)?),
            shared: Arc::clone(shared),
            outcome,
        })
    }

    /// `None` if it is still at work after `timeout`.
    pub(super) fn wait(&self, timeout: Duration) -> Option<Result<()>> {
        let Outcome { result, known } = &*self.outcome;
        let waited = known.wait_timeout_while(lock(result), timeout, |result| result.is_none());
        waited.unwrap_or_else(PoisonError::into_inner).0.clone()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.shared.close();
        _ = self.thread.take().map(JoinHandle::join);
    }
}
