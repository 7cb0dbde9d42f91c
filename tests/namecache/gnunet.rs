//! Checks that need GNUnet, or messages recorded from it. `.ci/namecache.sh` runs them.

use std::env;
use std::time::{Duration, SystemTime};

use rainbarrel::namecache::wire::{self, Request, Response};
use rainbarrel::namecache::{Block, Client, ClientError};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tokio::task::JoinSet;

use crate::service::{Running, in_memory};
use crate::support::*;

fn unhex(text: &Value) -> Vec<u8> {
    let text = text.as_str().unwrap();
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

fn recorded(message: &Value) -> Vec<u8> {
    let mut bytes = unhex(&message["hex"]);
    if let Some(zeros) = message["then_zero_bytes"].as_u64() {
        bytes.resize(bytes.len() + zeros as usize, 0);
        assert_eq!(Sha256::digest(&bytes)[..], unhex(&message["sha256"]));
    }
    bytes
}

#[test]
#[ignore = "needs NAMECACHE_VECTORS, a file of recorded exchanges"]
fn recorded_exchanges_parse_write_back_and_replay() {
    let file = std::fs::read(env::var("NAMECACHE_VECTORS").unwrap()).unwrap();
    let file: Value = serde_json::from_slice(&file).unwrap();
    let mut blocks = 0;
    for vector in file["vectors"].as_array().unwrap() {
        let service = Running::start(in_memory().verify_signatures(true));
        let mut client = Raw::connect(&service.socket);
        for exchange in vector["exchanges"].as_array().unwrap() {
            let (request, response) = (
                recorded(&exchange["request"]),
                recorded(&exchange["response"]),
            );
            let mut written = Vec::new();
            match Request::parse(&request).unwrap().unwrap().0 {
                Request::Lookup { id, query } => wire::write_lookup(&mut written, id, &query),
                Request::Store {
                    id,
                    block: Ok(block),
                } => {
                    assert_eq!(vector["query"], block.query().to_string());
                    assert_eq!(vector["key_type"], block.zone_type().to_string());
                    assert_eq!(vector["expiry_us"], block.expiry_micros().to_string());
                    assert_eq!(vector["block_size"], block.as_bytes().len());
                    wire::write_store(&mut written, id, &block);
                    blocks += 1;
                }
                other => panic!("{other:?}"),
            }
            match Response::parse(&response).unwrap().unwrap().0 {
                Response::Lookup {
                    id,
                    block: Ok(block),
                } => wire::write_lookup_response(&mut written, id, block.as_ref()),
                Response::Store { id, result } => {
                    wire::write_store_response(&mut written, id, result)
                }
                other => panic!("{other:?}"),
            }
            assert_eq!(written, [&request[..], &response].concat());

            client.send(&request);
            assert_eq!(read_message(&mut client.0), Some(response));
        }
    }
    assert!(blocks >= 4);
}

#[tokio::test]
#[ignore = "needs NAMECACHE_SOCKET, the socket of an empty service"]
async fn our_client_works_with_another_service() {
    let checked = Client::connect(env::var("NAMECACHE_SOCKET").unwrap())
        .await
        .unwrap();
    let client = checked.clone().verify_signatures(false);
    let get = async |key| client.lookup_block(&query(key)).await.unwrap();

    for real in genuine_blocks() {
        assert_eq!(checked.lookup_block(&real.query()).await.unwrap(), None);
        checked.cache_block(&real).await.unwrap();
        assert_eq!(
            checked.lookup_block(&real.query()).await.unwrap().as_ref(),
            Some(&real)
        );
        checked.cache_block(&forged(&real)).await.unwrap();
        assert!(matches!(
            checked.lookup_block(&real.query()).await,
            Err(ClientError::BadSignature)
        ));
    }

    let past = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64 - SECOND;
    for block in [block(1, FAR + 1), block(1, FAR), block(2, past)] {
        client.cache_block(&block).await.unwrap();
    }
    assert_eq!(
        (get(1).await, get(2).await),
        (Some(block(1, FAR + 1)), None)
    );

    let mut tasks = JoinSet::new();
    for key in 10..310 {
        let client = client.clone();
        tasks.spawn(async move {
            let block = sized_block(
                key,
                [Block::MIN_LEN, 1000, Block::MAX_LEN][key as usize % 3],
            );
            let query = block.query();
            _ = tokio::time::timeout(Duration::ZERO, client.lookup_block(&query)).await;
            let (stored, found) =
                tokio::join!(biased; client.cache_block(&block), client.lookup_block(&query));
            stored.unwrap();
            assert_eq!(found.unwrap(), Some(block));
        });
    }
    tokio::time::timeout(PATIENCE, tasks.join_all())
        .await
        .unwrap();

    client.disconnect();
    assert_eq!(get(1).await, Some(block(1, FAR + 1)));
}
