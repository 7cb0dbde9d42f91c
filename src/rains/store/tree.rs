//! An immutable AVL tree in which every node summarises its subtree.
//!
//! A search names a *span*, by a function that says whether a row lies before it (`Less`), in it
//! or after it, and a *filter* on summaries, which lets it skip whole subtrees.

use std::cmp::Ordering;
use std::ops::ControlFlow;
use std::sync::Arc;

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
pub(crate) struct Tree<T: Row>(Option<Arc<Node<T>>>);

struct Node<T: Row> {
    row: T,
    summary: T::Summary,
    left: Tree<T>,
    right: Tree<T>,
    height: u8,
}

impl<T: Row> Default for Tree<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Row> Tree<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn summary(&self) -> Option<&T::Summary> {
        self.0.as_ref().map(|node| &node.summary)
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

    fn walk<'a, B>(
        &'a self,
        span: &impl Fn(&T) -> Ordering,
        filter: &impl Fn(&T::Summary) -> bool,
        visit: &mut impl FnMut(&'a T) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let mut tree = self;
        while let Some(node) = tree.0.as_ref().filter(|node| filter(&node.summary)) {
            let side = span(&node.row);
            if side.is_ge() && !node.left.is_empty() {
                node.left.walk(span, filter, visit)?;
            }
            // A leaf's summary is its row's, and has just passed.
            if side.is_eq() && (node.height == 1 || filter(&node.row.summary())) {
                visit(&node.row)?;
            }
            if side.is_gt() {
                break;
            }
            tree = &node.right;
        }
        ControlFlow::Continue(())
    }

    /// Visits a logarithmic number of summaries that together cover exactly `span`.
    pub(crate) fn summarise(
        &self,
        span: impl Fn(&T) -> Ordering,
        mut visit: impl FnMut(&T::Summary),
    ) {
        self.cover(&span, &mut visit, false, false);
    }

    fn cover(
        &self,
        span: &impl Fn(&T) -> Ordering,
        visit: &mut impl FnMut(&T::Summary),
        starts_inside: bool,
        ends_inside: bool,
    ) {
        let Some(node) = &self.0 else { return };
        if starts_inside && ends_inside {
            return visit(&node.summary);
        }
        match span(&node.row) {
            Ordering::Less => node.right.cover(span, visit, false, ends_inside),
            Ordering::Greater => node.left.cover(span, visit, starts_inside, false),
            Ordering::Equal => {
                node.left.cover(span, visit, starts_inside, true);
                visit(&node.row.summary());
                node.right.cover(span, visit, true, ends_inside);
            }
        }
    }

    /// This tree with `row` added, or in place of the one that sorts the same.
    pub(crate) fn with(&self, row: T) -> Self {
        let Some(node) = &self.0 else {
            return Self::node(Self(None), row, Self(None));
        };
        let (left, right) = (&node.left, &node.right);
        match row.order(&node.row) {
            Ordering::Less => Self::balanced(left.with(row), node.row.clone(), right.clone()),
            Ordering::Greater => Self::balanced(left.clone(), node.row.clone(), right.with(row)),
            Ordering::Equal => Self::node(left.clone(), row, right.clone()),
        }
    }

    /// This tree without the row that sorts like `row`.
    pub(crate) fn without(&self, row: &T) -> Self {
        let Some(node) = &self.0 else {
            return Self(None);
        };
        let (left, right) = (&node.left, &node.right);
        match row.order(&node.row) {
            Ordering::Less => Self::balanced(left.without(row), node.row.clone(), right.clone()),
            Ordering::Greater => Self::balanced(left.clone(), node.row.clone(), right.without(row)),
            Ordering::Equal => match right.first(everywhere, |_| true) {
                Some(next) => Self::balanced(left.clone(), next.clone(), right.without(next)),
                None => left.clone(),
            },
        }
    }

    fn height(&self) -> u8 {
        self.0.as_ref().map_or(0, |node| node.height)
    }

    fn node(left: Self, row: T, right: Self) -> Self {
        let mut summary = row.summary();
        for child in [left.summary(), right.summary()].into_iter().flatten() {
            summary.merge(child);
        }
        Self(Some(Arc::new(Node {
            height: 1 + left.height().max(right.height()),
            row,
            summary,
            left,
            right,
        })))
    }

    /// Joins two trees whose heights differ by at most two.
    fn balanced(left: Self, row: T, right: Self) -> Self {
        if let Some(tall) = left.taller_than(right.height() + 1) {
            let outer = tall.left.clone();
            return match tall.right.taller_than(outer.height()) {
                Some(inner) => Self::node(
                    Self::node(outer, tall.row.clone(), inner.left.clone()),
                    inner.row.clone(),
                    Self::node(inner.right.clone(), row, right),
                ),
                None => {
                    let lowered = Self::node(tall.right.clone(), row, right);
                    Self::node(outer, tall.row.clone(), lowered)
                }
            };
        }
        if let Some(tall) = right.taller_than(left.height() + 1) {
            let outer = tall.right.clone();
            return match tall.left.taller_than(outer.height()) {
                Some(inner) => Self::node(
                    Self::node(left, row, inner.left.clone()),
                    inner.row.clone(),
                    Self::node(inner.right.clone(), tall.row.clone(), outer),
                ),
                None => {
                    let lowered = Self::node(left, row, tall.left.clone());
                    Self::node(lowered, tall.row.clone(), outer)
                }
            };
        }
        Self::node(left, row, right)
    }

    fn taller_than(&self, height: u8) -> Option<&Node<T>> {
        self.0.as_deref().filter(|node| node.height > height)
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

    fn assert_balanced(tree: &Tree<u32>) {
        if let Some(node) = &tree.0 {
            assert!(node.left.height().abs_diff(node.right.height()) <= 1);
            assert_balanced(&node.left);
            assert_balanced(&node.right);
        }
    }

    fn between(low: u32, high: u32) -> impl Fn(&u32) -> Ordering {
        move |row| row.cmp(row.clamp(&low, &high))
    }

    #[test]
    fn behaves_like_a_sorted_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut tree, mut model) = (Tree::default(), BTreeSet::new());
        for _ in 0..4000 {
            let row = rng.u32(..300);
            if rng.bool() {
                tree = tree.with(row);
                model.insert(row);
            } else {
                tree = tree.without(&row);
                model.remove(&row);
            }
            assert_balanced(&tree);

            let low = rng.u32(..300);
            let high = rng.u32(low..300);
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
