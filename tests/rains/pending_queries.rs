//! The pending query cache on one thread. Its races are in `races`.

use std::sync::Arc;
use std::time::Duration;

use rainbarrel::rains::ObjectType::{Delegation, Ipv4, Ipv6, NextKey};
use rainbarrel::rains::Parked::{AlreadyPending, SendQuery};
use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

/// Parks query `id` until second 200, and proposes upstream query `id`, which lasts five seconds.
fn ask(rig: &Rig, question: &Question, id: u64) -> Result<Parked, Refusal> {
    rig.pending_queries
        .insert(question, query(id, 200), rig.upstream(token(id), peer(53)))
}

fn rig_with_two_waiters(configure: impl FnOnce(&mut Config)) -> Rig {
    let rig = rig(configure);
    assert_eq!(ask(&rig, &question("a."), 1), Ok(SendQuery));
    assert_eq!(ask(&rig, &question("a."), 2), Ok(AlreadyPending));
    rig
}

fn take(rig: &Rig, number: u64) -> Vec<u64> {
    query_ids(rig.pending_queries.take_by_token(token(number)))
}

#[test]
fn a_waiter_is_its_sender_and_token_and_keeps_the_later_deadline() {
    let rig = rig_with_two_waiters(|_| {});
    let insert = |waiter| {
        rig.pending_queries
            .insert(&question("a."), waiter, upstream(9, 105))
    };
    assert_eq!(insert(query(2, 300)), Ok(AlreadyPending));
    assert_eq!(insert(query(2, 150)), Ok(AlreadyPending));
    assert_eq!(insert(query(3, 100)), Err(Refusal::Expired));
    assert_eq!(rig.pending_queries.len(), 2);
    let released = rig.pending_queries.take_by_token(token(1)).unwrap();
    assert_eq!(released.waiters, [query(1, 200), query(2, 300)]);
}

#[test]
fn equal_questions_share_an_entry() {
    let rig = rig(|_| {});
    let cases: [(&[ObjectType], &str, &[u64], Parked); 11] = [
        (&[Ipv4, Ipv6], ".", &[], SendQuery),
        (&[Ipv6, Ipv4, Ipv6], ".", &[3], AlreadyPending),
        (&[Ipv4], ".", &[], SendQuery),
        (&[], ".", &[], SendQuery),
        (&[Ipv4], "", &[], SendQuery),
        (&[Ipv4], "cx--a.", &[], SendQuery),
        (&[Delegation], ".", &[1, 2], SendQuery),
        (&[Delegation], ".", &[2, 1, 2], AlreadyPending),
        (&[Delegation], ".", &[1], SendQuery),
        (&[NextKey], ".", &[1], SendQuery),
        (&[NextKey], ".", &[2], SendQuery),
    ];
    for (id, (types, context, phases, expected)) in (1..).zip(cases) {
        let types: TypeSet = types.iter().copied().collect();
        let phases: Vec<_> = phases.iter().copied().map(KeyPhase).collect();
        let question = Question::new(name("a."), types, context.parse::<QueryContext>().unwrap());
        assert_eq!(
            ask(&rig, &question.with_key_phases(&phases).unwrap(), id),
            Ok(expected),
            "{id}"
        );
    }
    assert!(question("a.").with_key_phases(&[KeyPhase(0); 65]).is_err());
}

#[test]
fn the_next_insert_after_the_upstream_query_expired_sends_again() {
    let rig = rig_with_two_waiters(|_| {});
    assert_eq!(ask(rig.at(104), &question("a."), 3), Ok(AlreadyPending));
    assert_eq!(ask(rig.at(105), &question("a."), 4), Ok(SendQuery));
    assert_eq!((take(&rig, 1), take(&rig, 4)), (vec![], vec![1, 2, 3, 4]));
    rig.assert_nothing_is_retained();
}

#[test]
fn a_retry_can_be_attached_once_the_last_query_has_expired() {
    let rig = rig_with_two_waiters(|_| {});
    let attach = |about, number| {
        rig.pending_queries
            .attach(&question(about), upstream(number, 110))
    };
    assert_eq!(attach("a.", 7), Err(Refusal::QueryOutstanding));
    assert_eq!(attach("b.", 7), Err(Refusal::UnknownQuestion));
    assert_eq!(ask(&rig, &question("b."), 1), Err(Refusal::TokenInUse));
    assert_eq!(ask(rig.at(105), &question("b."), 3), Ok(SendQuery));
    assert_eq!(attach("a.", 3), Err(Refusal::TokenInUse));
    assert_eq!(attach("a.", 1), Ok(()));
    assert_eq!((take(&rig, 1), take(&rig, 3)), (vec![1, 2], vec![3]));
    rig.assert_nothing_is_retained();
}

#[test]
fn a_redirect_replaces_the_token_and_keeps_the_waiters() {
    let rig = rig_with_two_waiters(|_| {});
    let cache = &rig.pending_queries;
    assert_eq!(cache.question(token(1)), Some(question("a.")));
    assert_eq!(
        cache.replace(token(1), upstream(7, 100)),
        Err(Refusal::Expired)
    );
    assert_eq!(cache.replace(token(1), upstream(7, 110)), Ok(()));
    assert_eq!(
        cache.replace(token(1), upstream(8, 110)),
        Err(Refusal::UnknownToken)
    );
    assert_eq!(
        [1, 7].map(|number| cache.question(token(number))),
        [None, Some(question("a."))]
    );
    assert_eq!((take(&rig, 1), take(&rig, 7)), (vec![], vec![1, 2]));
    rig.assert_nothing_is_retained();
}

#[test]
fn answers_are_released_together_after_the_quiet_time() {
    let rig = rig_with_two_waiters(|config| config.answers_per_question = 2);
    let cache = &rig.pending_queries;
    let answer = |number, section| cache.add_answer(token(number), Arc::new(section));
    let ready_after = |millis| {
        rig.clock.advance(Duration::from_millis(millis));
        cache.take_ready()
    };
    assert!(matches!(answer(2, 10), Err(Refusal::UnknownToken)));
    assert!(matches!(answer(1, 10), Ok(Answered::Collected)));
    assert!(ready_after(9).is_empty());
    assert!(matches!(answer(1, 11), Ok(Answered::Collected)));
    assert!(ready_after(9).is_empty());
    assert!(matches!(answer(1, 10), Ok(Answered::AlreadyPresent)));
    assert!(matches!(answer(1, 12), Err(Refusal::TooManyAnswers)));
    assert_eq!(rig.time_to_next_deadline(), Duration::from_millis(1));
    let ready = ready_after(1);
    assert_eq!(ready[0].answers, [10, 11].map(Arc::new));
    assert_eq!(query_ids(ready), [1, 2]);
    rig.assert_nothing_is_retained();
}

#[test]
fn no_quiet_time_releases_at_once() {
    let rig = rig_with_two_waiters(|config| config.answer_quiet_millis = 0);
    let Ok(Answered::Released(released)) = rig.pending_queries.add_answer(token(1), 10.into())
    else {
        panic!("the waiters were not released");
    };
    assert_eq!(released.answers, [Arc::new(10)]);
    assert_eq!(query_ids([released]), [1, 2]);
}

#[test]
fn a_section_takes_the_waiters_it_answers_once() {
    let rig = rig(|_| {});
    let questions = [
        Question::new(name("a."), [Ipv4, Ipv6], Context::GLOBAL),
        Question::new(name("a."), TypeSet::ANY, Context::GLOBAL),
        Question::new(name("a."), Ipv4, QueryContext::ANY),
        Question::new(name("a."), Ipv6, Context::GLOBAL),
        Question::new(name("a."), Ipv4, local()),
        question("b.a."),
    ];
    for (id, question) in (1..).zip(&questions) {
        assert_eq!(ask(&rig, question, id), Ok(SendQuery));
    }
    let by_content = || {
        let types = [Ipv4, Delegation].into();
        sorted(query_ids(rig.pending_queries.take_by_content(
            &name("a."),
            types,
            &Context::GLOBAL,
        )))
    };
    assert_eq!((by_content(), by_content()), (vec![1, 2, 3], vec![]));
    assert!((1..=6).flat_map(|number| take(&rig, number)).eq([4, 5, 6]));
    rig.assert_nothing_is_retained();
}

#[test]
fn a_full_cache_refuses_and_reports() {
    let rig = rig_with_two_waiters(|config| config.pending_queries = 2);
    assert_eq!(ask(&rig, &question("a."), 3), Err(Refusal::Full));
    assert_eq!(ask(&rig, &question("b."), 4), Err(Refusal::Full));
    let refused = heard!(rig, Event::QueryDropped { token, reason, .. } => (token, reason));
    assert_eq!(
        refused,
        [3, 4].map(|id| (token(id), DropReason::Refused(Refusal::Full)))
    );
    let later =
        rig.at(200)
            .pending_queries
            .insert(&question("b."), query(5, 300), upstream(5, 205));
    assert_eq!(later, Ok(SendQuery));
}

#[test]
fn reaping_drops_expired_waiters_and_leaves_a_newer_query_alone() {
    let rig = rig_with_two_waiters(|_| {});
    let newer = Upstream::new(token(3), peer(54), UnixTime(204));
    assert_eq!(
        rig.at(199)
            .pending_queries
            .insert(&question("a."), query(3, 300), newer),
        Ok(SendQuery)
    );
    assert_eq!(logged(|| rig.at(200).pending_queries.reap()).len(), 2);
    let dropped = heard!(rig, Event::QueryDropped { token, sender, destination, .. } => (token, sender, destination));
    assert_eq!(
        dropped,
        [1, 2].map(|id| (token(id), peer(1), Some(peer(54))))
    );
    assert_eq!(rig.pending_queries.question(token(3)), Some(question("a.")));

    rig.at(300).pending_queries.reap();
    assert_eq!(
        heard!(rig, Event::QueryDropped { reason, .. } => reason),
        [DropReason::TimedOut]
    );
    rig.assert_nothing_is_retained();
}

#[test]
fn one_destination_cannot_fill_the_cache() {
    let rig = rig_with_two_waiters(|config| config.pending_queries_per_destination = Some(3));
    let cache = &rig.pending_queries;
    let to = |port, number| Upstream::new(token(number), peer(port), UnixTime(105));
    assert_eq!(ask(&rig, &question("b."), 3), Ok(SendQuery));
    for about in ["a.", "c."] {
        assert_eq!(
            ask(&rig, &question(about), 4),
            Err(Refusal::DestinationFull)
        );
    }
    assert_eq!(
        cache.insert(&question("c."), query(4, 200), to(54, 4)),
        Ok(SendQuery)
    );
    assert_eq!(
        cache.replace(token(4), to(53, 5)),
        Err(Refusal::DestinationFull)
    );
    // A redirect takes its waiters along.
    assert_eq!(cache.replace(token(1), to(54, 6)), Ok(()));
    assert_eq!(ask(&rig, &question("c."), 7), Err(Refusal::DestinationFull));
    assert_eq!(ask(&rig, &question("d."), 8), Ok(SendQuery));
    rig.at(200).pending_queries.reap();
    rig.assert_nothing_is_retained();
}
