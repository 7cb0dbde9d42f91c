//! Any bytes parse as NAMECACHE messages or fail cleanly, and what parses writes back the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rainbarrel::namecache::wire::{self, Request, Response};

/// The corpus is seeded with these. A valid signature on any other block is a forgery.
const SIGNED: [&[u8]; 2] = [
    include_bytes!("../../tests/namecache/fixtures/pkey.block"),
    include_bytes!("../../tests/namecache/fixtures/edkey.block"),
];

/// A message's own expiry field is not kept, as only the block's counts.
fn assert_same_but_for_expiry(written: &[u8], message: &[u8]) {
    assert_eq!(
        (&written[..8], &written[16..]),
        (&message[..8], &message[16..])
    );
}

fn requests(mut stream: &[u8]) {
    while let Ok(Some((request, length))) = Request::parse(stream) {
        let (message, rest) = stream.split_at(length);
        assert_eq!(Request::parse(&message[..length - 1]), Ok(None));
        let mut written = Vec::new();
        match request {
            Request::Lookup { id, query } => {
                wire::write_lookup(&mut written, id, &query);
                assert_eq!(written, message);
                assert_eq!(query.to_string().parse(), Ok(query));
            }
            Request::Store {
                id,
                block: Ok(block),
            } => {
                wire::write_store(&mut written, id, &block);
                assert_same_but_for_expiry(&written, message);
                assert_eq!(
                    block.has_valid_signature(),
                    SIGNED.contains(&block.as_bytes())
                );
            }
            _ => {}
        }
        stream = rest;
    }
}

fn responses(mut stream: &[u8]) {
    while let Ok(Some((response, length))) = Response::parse(stream) {
        let (message, rest) = stream.split_at(length);
        assert_eq!(Response::parse(&message[..length - 1]), Ok(None));
        let mut written = Vec::new();
        match response {
            Response::Store { id, result } => {
                wire::write_store_response(&mut written, id, result);
                assert_eq!(written, message);
            }
            Response::Lookup {
                id,
                block: Ok(block),
            } => {
                wire::write_lookup_response(&mut written, id, block.as_ref());
                assert_same_but_for_expiry(&written, message);
            }
            _ => {}
        }
        stream = rest;
    }
}

fuzz_target!(|stream: &[u8]| {
    requests(stream);
    responses(stream);
});
