//! An array that grows by pages of doubling size, so that no element ever moves.

use super::once_box::OnceBox;
use super::zeroed::{Zeroed, zeroed_slice};

const PAGES: usize = 24;

/// The first `FIRST` elements are inline, and page `n` holds the next `FIRST << n`.
pub(crate) struct Pages<T, const FIRST: usize> {
    pub(crate) first: [T; FIRST],
    pages: OnceBox<[OnceBox<Box<[T]>>; PAGES]>,
}

impl<T: Zeroed, const FIRST: usize> Pages<T, FIRST> {
    pub(crate) fn new() -> Self {
        Self {
            first: std::array::from_fn(|_| T::default()),
            pages: OnceBox::default(),
        }
    }

    /// The page and offset of an element that is not inline.
    fn place(index: usize) -> (usize, usize) {
        let page = (index / FIRST).ilog2() as usize;
        (page, index - (FIRST << page))
    }

    /// `None` if the element's page has not been allocated.
    #[inline(always)]
    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        self.first.get(index).or_else(|| self.get_paged(index))
    }

    #[cold]
    fn get_paged(&self, index: usize) -> Option<&T> {
        let (page, offset) = Self::place(index);
        Some(&self.pages.get()?.get(page)?.get()?[offset])
    }

    pub(crate) fn get_or_allocate(&self, index: usize) -> &T {
        self.get(index).unwrap_or_else(|| {
            let (page, offset) = Self::place(index);
            let pages = self.pages.get_or_init(Default::default);
            &pages[page].get_or_init(|| zeroed_slice(FIRST << page))[offset]
        })
    }
}
