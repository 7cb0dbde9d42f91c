//! Decides whether the calls on one key can be put in an order that a plain variable explains.
//! The search is Wing and Gong's, with visited states remembered.

use std::collections::HashSet;

/// A call that, at one instant between `start` and `end`, found `before` and left `after`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) before: Option<u64>,
    pub(super) after: Option<u64>,
}

/// The key starts out absent.
pub(super) fn is_linearizable(history: &[Call]) -> bool {
    let mut calls = history.to_vec();
    calls.sort_by_key(|call| call.start);
    let mut visited = HashSet::new();
    // The key's value, the first call that is not yet placed, and the later ones that are.
    let mut open = vec![(None, 0, Vec::new())];
    while let Some(state) = open.pop() {
        let (value, first, placed) = &state;
        if *first == calls.len() {
            return true;
        }
        // A call can come next if no call that is left ended before it started.
        let (mut first_end, mut candidates) = (u64::MAX, Vec::new());
        for index in (*first..calls.len()).filter(|index| !placed.contains(index)) {
            let call = calls[index];
            if call.start > first_end {
                break;
            }
            first_end = first_end.min(call.end);
            if call.before == *value {
                candidates.push(index);
            }
        }
        // Placing a read at once rules nothing out.
        if let Some(&read) = candidates
            .iter()
            .find(|&&index| calls[index].after == *value)
        {
            candidates = vec![read];
        }
        for index in candidates {
            let (mut first, mut placed) = (*first, placed.clone());
            placed.insert(placed.partition_point(|&other| other < index), index);
            while placed.first() == Some(&first) {
                first = placed.remove(0) + 1;
            }
            let next = (calls[index].after, first, placed);
            if visited.insert(next.clone()) {
                open.push(next);
            }
        }
    }
    false
}

/// Each row is start, end, before and after, with 0 for absent.
fn check(rows: &[[u64; 4]]) -> bool {
    let value = |id: u64| (id != 0).then_some(id);
    let call = |&[start, end, before, after]: &[u64; 4]| Call {
        start,
        end,
        before: value(before),
        after: value(after),
    };
    is_linearizable(&rows.iter().map(call).collect::<Vec<_>>())
}

#[test]
fn accepts_overlapping_calls_in_either_order() {
    assert!(check(&[[1, 9, 0, 1], [2, 3, 0, 0], [4, 5, 1, 1]]));
    assert!(check(&[[1, 8, 1, 2], [2, 7, 0, 1], [9, 10, 2, 2]]));
    // The insert that started first must come second, which only backtracking finds.
    assert!(check(&[
        [1, 9, 0, 1],
        [2, 9, 0, 2],
        [3, 9, 2, 0],
        [10, 11, 1, 1]
    ]));
    assert!(check(&[
        [1, 9, 0, 2],
        [2, 9, 0, 1],
        [3, 9, 2, 0],
        [10, 11, 1, 1]
    ]));
}

#[test]
fn rejects_what_no_order_explains() {
    let stale_read = [[1, 2, 0, 1], [3, 4, 1, 2], [5, 6, 1, 1]];
    let gap_in_a_replacement = [[1, 2, 0, 1], [3, 8, 1, 2], [4, 5, 0, 0]];
    let lost_update = [[1, 2, 0, 1], [3, 6, 1, 2], [4, 5, 1, 3]];
    let both_inserted_first = [[1, 4, 0, 1], [2, 3, 0, 2]];
    let removed_twice = [[1, 2, 0, 1], [3, 6, 1, 0], [4, 5, 1, 0]];
    let read_from_the_future = [[1, 2, 1, 1], [3, 4, 0, 1]];
    let new_then_old = [[1, 2, 0, 1], [3, 9, 1, 2], [4, 5, 2, 2], [6, 7, 1, 1]];
    for history in [
        &stale_read[..],
        &gap_in_a_replacement,
        &lost_update,
        &both_inserted_first,
        &removed_twice,
        &read_from_the_future,
        &new_then_old,
    ] {
        assert!(!check(history), "{history:?}");
    }
}
