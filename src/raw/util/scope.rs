//! A word for each call that the current thread is inside, kept on that call's own stack frame.

use std::cell::Cell;

pub(crate) struct Scope {
    word: Cell<usize>,
    outer: *const Scope,
}

#[cfg(not(rainbarrel_loom))]
thread_local!(static INNERMOST: Cell<*const Scope> = const { Cell::new(std::ptr::null()) });
#[cfg(rainbarrel_loom)]
loom::thread_local!(static INNERMOST: Cell<*const Scope> = Cell::new(std::ptr::null()));

impl Scope {
    /// Runs `work` inside a new scope.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn run<R>(word: usize, work: impl FnOnce(&Self) -> R) -> R {
        struct Restore(*const Scope);
        impl Drop for Restore {
            #[inline(always)]
            fn drop(&mut self) {
                INNERMOST.with(|innermost| innermost.set(self.0));
            }
        }
        let scope = Self {
            word: Cell::new(word),
            outer: INNERMOST.with(Cell::get),
        };
        let _restore = Restore(scope.outer);
        INNERMOST.with(|innermost| innermost.set(&raw const scope));
        work(&scope)
    }

    #[inline(always)]
    pub(crate) fn set(&self, word: usize) {
        self.word.set(word);
    }

    /// Whether the thread is inside a scope that has this word.
    pub(crate) fn is_inside(word: usize) -> bool {
        // SAFETY: a scope is in the chain only while `run` has it on this thread's stack.
        let follow = |scope: *const Self| unsafe { scope.as_ref() };
        std::iter::successors(follow(INNERMOST.with(Cell::get)), |scope| {
            follow(scope.outer)
        })
        .any(|scope| scope.word.get() == word)
    }
}
