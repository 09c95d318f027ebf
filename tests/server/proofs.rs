//! `ProveMany`.

use colestore::{Block, Bytes, Height, Query, verify_many};
use tonic::Code;

use crate::common::chain::Generator;
use crate::common::model::Model;
use crate::harness::pb::prove_many_request;
use crate::harness::*;

fn request(keys: &[Bytes], query: Query, against: Option<Height>) -> pb::ProveManyRequest {
    let query = match query {
        Query::At(height) => Some(prove_many_request::Query::AtHeight(height)),
        Query::Range { from, to } => {
            Some(prove_many_request::Query::Range(pb::HeightRange { from_height: from, to_height: to }))
        }
        _ => None,
    };
    pb::ProveManyRequest { keys: keys.to_vec(), query, against: against.and_then(at) }
}

/// Blocks 1 to 60, each with enough writes that a group of 24 entries is sealed every few blocks.
pub fn dense_chain(generator: &mut Generator) -> Vec<Block> {
    let mut blocks = generator.blocks(1, 60);
    for (number, block) in blocks.iter_mut().enumerate() {
        for key in 0..10 {
            block.put(format!("filler{}", (7 * number + key) % 90), number.to_string());
        }
    }
    blocks
}

/// Checks proofs about a short and a long list, since the server makes them on different threads.
/// The server holds a `dense_chain`.
pub async fn lists_match_the_model(client: &mut Client, model: &Model, generator: &mut Generator) {
    for count in [1, 4, 40] {
        let keys: Vec<_> = (0..count).map(|_| bytes(generator.probe_key())).collect();
        for query in [Query::Latest, Query::At(9), Query::Range { from: 5, to: 50 }] {
            for against in [None, Some(55)] {
                let reply = client.prove_many(request(&keys, query, against)).await.unwrap().into_inner();
                let height = against.unwrap_or(60);
                assert_eq!((reply.height, digest(&reply.digest)), (Some(height), model.digest_at(height)));
                let answers = verify_many(&reply.proof, &model.digest_at(height), &keys, query).unwrap();
                for (key, answer) in keys.iter().zip(answers) {
                    assert_eq!(answer.versions(), model.answer(key, query, height), "{key:?} {query:?} {height}");
                }
            }
        }
    }
}

#[tokio::test]
async fn proofs_about_lists_give_the_models_answers_from_a_cold_cache() {
    let mut generator = Generator::new(1);
    let blocks = dense_chain(&mut generator);
    let server = Home::new("").serve();
    commit_all(&mut server.client().await, &blocks).await;
    let server = server.stop().await.serve();
    lists_match_the_model(&mut server.client().await, &Model::with_blocks(small_params(), &blocks), &mut generator)
        .await;
}

#[tokio::test]
async fn a_list_that_is_too_long_or_invalid_is_refused() {
    let server = Home::new("limits = { proof_keys = 5, message_bytes = '1MiB' }").serve();
    let mut client = server.client().await;
    commit_all(&mut client, &[one(1, "a", vec![1; 600 << 10]), one(2, "b", vec![2; 600 << 10])]).await;
    let mut prove = async |keys: &[&str], query| {
        client.prove_many(request(&keys.iter().map(bytes).collect::<Vec<_>>(), query, None)).await
    };
    prove(&["a"; 5], Query::Latest).await.unwrap();
    refused(prove(&["a"; 6], Query::Latest).await, Code::ResourceExhausted, "limits.proof_keys");
    refused(prove(&["a", "b"], Query::Latest).await, Code::ResourceExhausted, "limits.message_bytes");
    refused(prove(&[], Query::Latest).await, Code::InvalidArgument, "1 to 1024 keys, not 0");
    refused(prove(&["a", ""], Query::Latest).await, Code::InvalidArgument, "a key has 0 bytes");
    refused(prove(&["a"], Query::At(3)).await, Code::FailedPrecondition, "not committed");
    assert_eq!(server.limit_hits("proof_keys"), 1.0);
}
