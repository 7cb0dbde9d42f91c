//! An immutable sorted tree in which every node summarises its subtree.
//!
//! A search names a *span*, by a function that says whether a row lies before it (`Less`), in it
//! or after it, and a *filter* on summaries, which lets it skip whole subtrees.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::avl::Avl;

/// What a subtree says about its rows.
pub(crate) trait Summary: Clone + Send + Sync + 'static {
    /// Makes `self` cover the rows of `other` too.
    fn merge(&mut self, other: &Self);
}

impl Summary for () {
    fn merge(&mut self, _: &Self) {}
}

pub(crate) trait Row: Clone {
    type Summary: Summary;

    fn order(&self, other: &Self) -> Ordering;
    fn summary(&self) -> Self::Summary;
}

/// The span of all rows.
pub(crate) fn everywhere<T>(_: &T) -> Ordering {
    Ordering::Equal
}

#[derive(Clone)]
pub(crate) enum Tree<T: Row> {
    /// Most trees never get a second row, and so never allocate.
    Singleton(T, T::Summary),
    Nodes(Avl<T>),
}

impl<T: Row> Default for Tree<T> {
    fn default() -> Self {
        Self::Nodes(Avl::default())
    }
}

impl<T: Row> Tree<T> {
    pub(super) fn singleton(row: T) -> Self {
        let summary = row.summary();
        Self::Singleton(row, summary)
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Nodes(nodes) if nodes.is_empty())
    }

    pub(crate) fn summary(&self) -> Option<&T::Summary> {
        match self {
            Self::Singleton(_, summary) => Some(summary),
            Self::Nodes(nodes) => nodes.summary(),
        }
    }

    /// The first row in `span` that passes `filter`.
    pub(crate) fn first(
        &self,
        span: impl Fn(&T) -> Ordering,
        filter: impl Fn(&T::Summary) -> bool,
    ) -> Option<&T> {
        let found = self.walk(&span, &filter, &mut ControlFlow::Break);
        found.break_value()
    }

    /// Offers, in order, the rows that pass `filter`, until one is accepted.
    pub(crate) fn any(
        &self,
        filter: impl Fn(&T::Summary) -> bool,
        mut accept: impl FnMut(&T) -> bool,
    ) -> bool {
        let mut offer = |row| match accept(row) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        };
        self.walk(&everywhere, &filter, &mut offer).is_break()
    }

    /// Visits, in order, the rows in `span` that pass `filter`.
    pub(crate) fn for_each<'a>(
        &'a self,
        span: impl Fn(&T) -> Ordering,
        filter: impl Fn(&T::Summary) -> bool,
        mut visit: impl FnMut(&'a T),
    ) {
        let _: ControlFlow<()> = self.walk(&span, &filter, &mut |row| {
            visit(row);
            ControlFlow::Continue(())
        });
    }

    #[inline]
    fn walk<'a, B>(
        &'a self,
        span: &impl Fn(&T) -> Ordering,
        filter: &impl Fn(&T::Summary) -> bool,
        visit: &mut impl FnMut(&'a T) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match self {
            Self::Singleton(row, summary) if filter(summary) && span(row).is_eq() => visit(row),
            Self::Nodes(nodes) if !nodes.is_empty() => nodes.walk(span, filter, visit),
            _ => ControlFlow::Continue(()),
        }
    }

    /// Visits a logarithmic number of summaries that together cover exactly `span`.
    pub(crate) fn summarise(
        &self,
        span: impl Fn(&T) -> Ordering,
        mut visit: impl FnMut(&T::Summary),
    ) {
        match self {
            Self::Singleton(row, summary) if span(row).is_eq() => visit(summary),
            Self::Singleton(..) => {}
            Self::Nodes(nodes) => nodes.cover(&span, &mut visit, false, false),
        }
    }

    /// This tree with `row` added, or in place of the one that sorts the same.
    pub(crate) fn with(&self, row: T) -> Self {
        match self {
            Self::Singleton(held, _) if row.order(held).is_ne() => {
                Self::Nodes(Avl::default().with(held.clone()).with(row))
            }
            Self::Nodes(nodes) if !nodes.is_empty() => Self::Nodes(nodes.with(row)),
            _ => Self::singleton(row),
        }
    }

    /// This tree without the row that sorts like `row`.
    pub(crate) fn without(&self, row: &T) -> Self {
        match self {
            Self::Singleton(held, _) if row.order(held).is_eq() => Self::default(),
            Self::Singleton(..) => self.clone(),
            Self::Nodes(nodes) => Self::Nodes(nodes.without(row)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::BTreeSet;

    use super::*;

    #[derive(Clone)]
    pub(crate) struct Sum(u32);

    impl Summary for Sum {
        fn merge(&mut self, other: &Self) {
            self.0 += other.0;
        }
    }

    impl Row for u32 {
        type Summary = Sum;

        fn order(&self, other: &Self) -> Ordering {
            self.cmp(other)
        }

        fn summary(&self) -> Sum {
            Sum(*self)
        }
    }

    fn between(low: u32, high: u32) -> impl Fn(&u32) -> Ordering {
        move |row| row.cmp(row.clamp(&low, &high))
    }

    #[test]
    fn behaves_like_a_sorted_set() {
        // With few possible rows, the tree often has one or none.
        for bound in [3, 300] {
            compare_with_a_set_of_rows_below(bound);
        }
    }

    fn compare_with_a_set_of_rows_below(bound: u32) {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut tree, mut model) = (Tree::default(), BTreeSet::new());
        for _ in 0..4000 {
            let row = rng.u32(..bound);
            if rng.bool() {
                tree = tree.with(row);
                model.insert(row);
            } else {
                tree = tree.without(&row);
                model.remove(&row);
            }
            if let Tree::Nodes(nodes) = &tree {
                nodes.assert_balanced();
            }

            let low = rng.u32(..bound);
            let high = rng.u32(low..bound);
            let (mut rows, mut sum) = (Vec::new(), 0);
            tree.for_each(between(low, high), |_| true, |row| rows.push(row));
            tree.summarise(between(low, high), |part| sum += part.0);
            assert!(rows.into_iter().eq(model.range(low..=high)));
            assert_eq!(sum, model.range(low..=high).sum::<u32>());
        }
    }

    #[test]
    fn a_wide_span_is_summarised_in_few_steps() {
        let tree = (0..4096).fold(Tree::default(), |tree, row| tree.with(row));
        let steps = Cell::new(0);
        let span = |row: &u32| {
            steps.set(steps.get() + 1);
            between(10, 4000)(row)
        };
        tree.summarise(span, |_| {});
        assert!(steps.get() <= 26, "{} steps", steps.get());
    }
}
