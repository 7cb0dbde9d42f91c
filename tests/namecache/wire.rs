//! Messages, blocks and signatures.

use rainbarrel::namecache::wire::{self, Request, Response, WireError};
use rainbarrel::namecache::{Block, BlockError, ParseQueryError, Query, ZoneType};

use crate::support::*;

#[test]
fn messages_have_the_documented_layout() {
    let block = block(1, 0x0102_0304_0506_0708);
    assert_eq!(
        lookup_message(9, &[5; 64].into()),
        message(431, 9, &[5; 64])
    );
    assert_eq!(
        store_message(9, &block),
        message(433, 9, &[&[0; 8], block.as_bytes()].concat())
    );

    let mut replies = Vec::new();
    wire::write_lookup_response(&mut replies, 1, None);
    wire::write_lookup_response(&mut replies, 2, Some(&block));
    wire::write_store_response(&mut replies, 3, wire::FAILED);
    let hit = [&[1, 2, 3, 4, 5, 6, 7, 8], block.as_bytes()].concat();
    assert_eq!(
        replies,
        [
            message(432, 1, &[0; 8]),
            message(432, 2, &hit),
            message(434, 3, &[0xff; 4])
        ]
        .concat()
    );
}

#[test]
fn a_message_parses_only_once_it_is_whole() {
    for length in [Block::MIN_LEN, 64_512, Block::MAX_LEN] {
        let block = sized_block(1, length);
        let mut bytes = store_message(u32::MAX, &block);
        let size = bytes.len();
        assert!((0..size).all(|cut| Request::parse(&bytes[..cut]) == Ok(None)));
        bytes.extend_from_slice(b"the next one");
        assert_eq!(
            Request::parse(&bytes),
            Ok(Some((
                Request::Store {
                    id: u32::MAX,
                    block: Ok(block)
                },
                size
            )))
        );
    }
}

#[test]
fn a_bad_header_is_refused_at_its_fourth_byte() {
    let header = |size: u16, kind: u16| [size.to_be_bytes(), kind.to_be_bytes()].concat();
    for (size, kind) in [(0, 431), (3, 433), (71, 431), (73, 431), (15, 433)] {
        assert_eq!(
            Request::parse(&header(size, kind)),
            Err(WireError::WrongSize { kind, size })
        );
    }
    for (size, kind) in [(15, 432), (11, 434), (13, 434)] {
        assert_eq!(
            Response::parse(&header(size, kind)),
            Err(WireError::WrongSize { kind, size })
        );
    }
    assert_eq!(
        Request::parse(&header(16, 432)),
        Err(WireError::UnexpectedType(432))
    );
    assert_eq!(
        Response::parse(&header(72, 431)),
        Err(WireError::UnexpectedType(431))
    );
}

#[test]
fn a_malformed_block_says_what_is_wrong() {
    let good = sized_block(1, 120).as_bytes().to_vec();
    let with = |index: usize, byte| {
        let mut bytes = good.clone();
        bytes[index] = byte;
        Block::parse(&bytes)
    };
    assert_eq!(Block::parse(&good[..111]), Err(BlockError::TooShort(111)));
    assert_eq!(
        Block::parse(&vec![0; Block::MAX_LEN + 1]),
        Err(BlockError::TooLong)
    );
    assert_eq!(
        with(3, 121),
        Err(BlockError::WrongSize {
            declared: 121,
            actual: 120
        })
    );
    assert_eq!(
        with(3, 119),
        Err(BlockError::WrongSize {
            declared: 119,
            actual: 120
        })
    );
    assert_eq!(with(7, 1), Err(BlockError::UnknownZoneType(65_537)));
}

#[test]
fn whatever_parses_from_mangled_bytes_writes_back_the_same() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut parsed = 0;
    for _ in 0..5000 {
        let mut bytes = store_message(1, &sized_block(1, random.usize(112..140)));
        let index = random.usize(..bytes.len());
        bytes[index] = random.u8(..);
        if let Ok(Some((
            Request::Store {
                id,
                block: Ok(block),
            },
            length,
        ))) = Request::parse(&bytes)
        {
            bytes[8..16].fill(0);
            assert_eq!(store_message(id, &block), bytes[..length]);
            parsed += 1;
        }
    }
    assert!((4000..4900).contains(&parsed), "{parsed}");
}

#[test]
fn a_query_reads_back_from_its_text() {
    let text = query(1).to_string();
    assert_eq!(text.parse(), Ok(query(1)));
    assert_eq!(
        format!(" {}\r\n", text.to_uppercase()).parse(),
        Ok(query(1))
    );
    assert_eq!(
        text[1..].parse::<Query>(),
        Err(ParseQueryError::Length(127))
    );
    assert_eq!(
        format!("{text}0").parse::<Query>(),
        Err(ParseQueryError::Length(129))
    );
    assert_eq!("aé".parse::<Query>(), Err(ParseQueryError::NotHex('é')));
}

#[test]
fn gnunets_signatures_verify_until_any_field_changes() {
    let blocks = genuine_blocks();
    assert_eq!(
        blocks.each_ref().map(Block::zone_type),
        [ZoneType::Pkey, ZoneType::Edkey]
    );
    for block in blocks {
        assert!(block.has_valid_signature());
        // The key, both halves of the signature, the expiry and the records.
        for index in [
            8,
            39,
            40,
            71,
            72,
            103,
            104,
            111,
            112,
            block.as_bytes().len() - 1,
        ] {
            let mut bytes = block.as_bytes().to_vec();
            bytes[index] ^= 1;
            assert!(
                !Block::parse(&bytes).unwrap().has_valid_signature(),
                "byte {index}"
            );
        }
    }
}

#[test]
fn degenerate_keys_and_signatures_do_not_verify() {
    for block in genuine_blocks() {
        for (field, fill) in [(40..104, 0), (40..104, 0xff), (8..104, 0), (8..40, 0xff)] {
            let mut bytes = block.as_bytes().to_vec();
            bytes[field].fill(fill);
            assert!(!Block::parse(&bytes).unwrap().has_valid_signature());
        }
        // With the neutral point as the key, Ed25519's bare equation holds for any text.
        let mut bytes = block.as_bytes().to_vec();
        bytes[8..104].fill(0);
        (bytes[8], bytes[40]) = (1, 1);
        assert!(!Block::parse(&bytes).unwrap().has_valid_signature());
    }
}
