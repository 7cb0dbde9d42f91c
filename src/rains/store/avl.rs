//! The nodes of a [`Tree`](super::Tree): an AVL tree whose versions share all but one path.

use std::cmp::Ordering;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::tree::{Row, Summary, everywhere};

#[derive(Clone)]
pub(crate) struct Avl<T: Row>(Option<Arc<Node<T>>>);

struct Node<T: Row> {
    row: T,
    summary: T::Summary,
    left: Avl<T>,
    right: Avl<T>,
    height: u8,
}

impl<T: Row> Default for Avl<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Row> Avl<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn summary(&self) -> Option<&T::Summary> {
        self.0.as_ref().map(|node| &node.summary)
    }

    pub(super) fn walk<'a, B>(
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

    pub(super) fn cover(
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
    pub(super) fn with(&self, row: T) -> Self {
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
    pub(super) fn without(&self, row: &T) -> Self {
        let Some(node) = &self.0 else {
            return Self(None);
        };
        let (left, right) = (&node.left, &node.right);
        match row.order(&node.row) {
            Ordering::Less => Self::balanced(left.without(row), node.row.clone(), right.clone()),
            Ordering::Greater => Self::balanced(left.clone(), node.row.clone(), right.without(row)),
            Ordering::Equal => match right.leftmost() {
                Some(next) => Self::balanced(left.clone(), next.clone(), right.without(next)),
                None => left.clone(),
            },
        }
    }

    fn leftmost(&self) -> Option<&T> {
        self.walk(&everywhere, &|_| true, &mut ControlFlow::Break)
            .break_value()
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

    #[cfg(test)]
    pub(super) fn assert_balanced(&self) {
        if let Some(node) = &self.0 {
            assert!(node.left.height().abs_diff(node.right.height()) <= 1);
            node.left.assert_balanced();
            node.right.assert_balanced();
        }
    }
}
