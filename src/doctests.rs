//! Programs that must not compile, and the README's example.

/// Makes two tests of one program: it compiles with the first choice in its gap, and fails with
/// the second. Stable Rust does not check the error code, so the twin is what shows the cause.
macro_rules! twins {
    ($($name:ident: { $($before:tt)* } [$($good:tt)*] or [$($bad:tt)*] { $($after:tt)* } $($code:ident)?;)*) => {$(
        #[doc = concat!(
            "```no_run\n", twins!(@prelude), stringify!($($before)* $($good)* $($after)*), "\n```\n",
            "```compile_fail", $(",", stringify!($code),)? "\n",
            twins!(@prelude), stringify!($($before)* $($bad)* $($after)*), "\n```",
        )]
        mod $name {}
    )*};
    (@prelude) => {
        "use rainbarrel::{Cache, Op, WeakCache};
        use std::{cell::Cell, rc::Rc, sync::{Arc, MutexGuard}};
        fn send<T: Send>(_: Option<T>) {}
        fn share<T: Sync>(_: Option<T>) {}
        let cache = Cache::<u8, String>::new(1);\n"
    };
}

twins! {
    a_reference_cannot_outlive_its_view:
        { let view = cache.view(); let value = view.get(&0); }
        [drop(value); drop(view);] or [drop(view); drop(value);] {} E0505;
    an_entry_cannot_outlive_its_view:
        { let view = cache.view(); let key = view.iter().next().map(|entry| entry.key()); }
        [drop(key); drop(view);] or [drop(view); drop(key);] {} E0505;
    a_batch_cannot_outlive_its_view:
        { let view = cache.view(); let value = view.get_many(&[0]).next(); }
        [drop(value); drop(view);] or [drop(view); drop(value);] {} E0505;
    a_reference_cannot_outlast_a_refresh:
        { let mut view = cache.view(); let value = view.get(&0); }
        [drop(value); view.refresh();] or [view.refresh(); drop(value);] {} E0502;
    a_view_cannot_outlive_its_cache:
        { let view = cache.view(); }
        [drop(view); drop(cache);] or [drop(cache); drop(view);] {} E0505;
    a_reference_cannot_leave_compute:
        { let mut kept = None; }
        [cache.compute(0, |entry| { kept = entry.map(|entry| entry.value().len()); Op::Keep });]
        or [cache.compute(0, |entry| { kept = entry.map(|entry| entry.value()); Op::Keep });] {};
    a_reference_cannot_leave_remove_with:
        { let mut kept = None; }
        [cache.remove_with(&0, |_, value| kept = Some(value.len()));]
        or [cache.remove_with(&0, |_, value| kept = Some(value));] {} E0521;

    a_view_cannot_move_to_another_thread:
        {} [send(Some(cache.iter()));] or [send(Some(cache.view()));] {} E0277;
    a_view_cannot_be_shared:
        {} [share(Some(cache.iter()));] or [share(Some(cache.view()));] {} E0277;
    a_view_cannot_be_held_across_an_await_in_a_task:
        {} [send(Some(async { drop(cache.view()); async {}.await; }));]
        or [send(Some(async { let _view = cache.view(); async {}.await; }));] {};

    keys_are_send_and_sync: { type Key = } [Arc<u8>] or [Rc<u8>] { ; Cache::<Key, u8>::new(1); } E0599;
    values_are_sync: { type Value = } [u8] or [Cell<u8>] { ; Cache::<u8, Value>::new(1); } E0599;
    values_are_send:
        { type Value = } [&'static u8] or [MutexGuard<'static, u8>] { ; Cache::<u8, Value>::new(1); } E0599;
    the_builder_is_no_way_around_that:
        { type Value = } [u8] or [Cell<u8>] { ; rainbarrel::CacheBuilder::<u8, Value>::default().build(); } E0599;
    values_cannot_borrow:
        { let local = 0; static GLOBAL: u8 = 0; Cache::new(1).insert } [(0, &GLOBAL)] or [(0, &local)] { ; } E0597;
    authorities_are_send_and_sync:
        { type Pointer = } [Arc<u8>] or [Rc<u8>]
        { ; Cache::<u8, u8>::builder().authority(|_, _| Pointer::new(0)).build(); } E0599;
    listeners_are_send_and_sync:
        { let count = } [Arc::new(0)] or [Rc::new(0)]
        { ; Cache::<u8, u8>::builder().eviction_listener(move |_, _, _| drop(count.clone())); } E0277;
    a_handle_to_unsendable_keys_cannot_move:
        { type Key = } [Arc<u8>] or [Rc<u8>] { ; send::<Cache<Key, u8>>(None); } E0277;
    a_handle_to_unshareable_values_cannot_move:
        { type Value = } [u8] or [Cell<u8>] { ; send::<WeakCache<u8, Value>>(None); } E0277;
    a_handle_is_invariant_in_its_values:
        { fn shorten<'a>(cache: Cache<u8, &'static str>) -> }
        [Cache<u8, &'static str>] or [Cache<u8, &'a str>] { { cache } };
}

#[cfg(feature = "public-suffix")]
#[doc = include_str!("../README.md")]
struct Readme;
