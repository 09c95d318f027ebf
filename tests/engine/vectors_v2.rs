//! How the model makes proof/tests/vectors-v2.json: the vectors for eras and for lists of keys.

use colestore::{Block, HashFunction, Height, Params, Query};

use crate::common::chain::{keys_of_first_bucket, params, with_eras};
use crate::common::data::hex;
use crate::common::model::Model;
use crate::common::model::directory::{Bucket, Slot};
use crate::common::model::prove::Lie;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/proof/tests/vectors-v2.json");

/// Block `number` of a chain, counted from 0. `alice` changes in nearly every block, and `bob` is deleted in block 14.
fn block(first: Height, number: u64) -> Block {
    let mut block = Block::new(first + number);
    match number {
        0 | 10 => return block,
        2 => block.put("al", [7; 65]),
        3 => block.put("empty", ""),
        4 => block.put("bob", [0; 32]),
        14 => block.delete("bob"),
        _ => &mut block,
    };
    match number {
        6 => block.delete("alice"),
        _ => block.put("alice", number.to_string()),
    };
    block.put(format!("k{}", number % 7), [number as u8]);
    block
}

fn chain(mut params: Params, hash: HashFunction, first: Height, blocks: u64) -> Model {
    params.hash = hash;
    params.chunk_fanout = 2;
    params.max_chunk_fanout = 3;
    params.fanout = if hash == HashFunction::Blake3 { 2 } else { 3 };
    Model::with_blocks(params, &(0..blocks).map(|number| block(first, number)).collect::<Vec<_>>())
}

fn compact(min_length: u32, bucket_size: u32, fingerprint_bits: u32) -> Params {
    let mut params = with_eras(params(2, 2, 1), 3, min_length);
    let eras = params.eras.as_mut().unwrap();
    eras.bucket_size = bucket_size;
    eras.fingerprint_bits = fingerprint_bits;
    params
}

/// A question about `keys`, which are a list if there is a comma in them. Heights count from the chain's first block.
struct Case {
    keys: String,
    query: Query,
    against: u64,
    /// Each of these that changes the proof gives a forgery.
    lies: Vec<Lie>,
}

fn case(keys: &str, query: Query, against: u64, lies: &[Lie]) -> Case {
    Case { keys: keys.to_owned(), query, against, lies: lies.to_vec() }
}

fn range(from: u64, to: u64) -> Query {
    Query::Range { from, to }
}

fn list_cases(tip: u64) -> Vec<Case> {
    vec![
        case("k3,alice,carol,k3,al", Query::Latest, tip, &[Lie::Overlook(3), Lie::ShowMore(-2), Lie::SplitStretches]),
        case("bob,empty", Query::At(13), tip, &[Lie::ShowMoreLeaves(-1), Lie::FirstReference]),
        case("bob,alice", range(12, 15), tip, &[Lie::Overlook(1)]),
        case("alice,", Query::Latest, tip, &[]),
    ]
}

/// For eras of four groups, which end at the blocks 4, 8, 13, 17 and 21.
fn era_cases() -> Vec<Case> {
    let past_delete = [Lie::PassDeletes, Lie::SkipRuns(3), Lie::DropBucket(3), Lie::BucketsOf { era: 3, other: 2 }];
    vec![
        case("alice", Query::Latest, 0, &[]),
        case("carol", Query::Latest, 1, &[]),
        case("carol", Query::Latest, 3, &[Lie::StopAt(1), Lie::NextBucket(0)]),
        case("carol", Query::Latest, 4, &[Lie::CloseBottom]),
        case("alice", Query::Latest, 24, &[Lie::DropLink(0)]),
        case("k2", Query::Latest, 24, &[Lie::CloseEra(5)]),
        case("al", Query::Latest, 24, &[Lie::StopAfterEra(5), Lie::IgnoreBounds, Lie::LongHidden]),
        case("bob", Query::Latest, 20, &past_delete),
        case("bob", Query::Latest, 24, &[]),
        case("bob", Query::At(12), 24, &[Lie::DropEra(2), Lie::ShowEra(3)]),
        case("alice", Query::At(6), 24, &[]),
        case("alice", range(6, 7), 24, &[Lie::OpenBottom]),
        case("bob", range(0, 24), 24, &[Lie::DropEra(1), Lie::SkipRun { era: 3, run: 0 }]),
    ]
}

/// A chain that ends at the highest height. Its fingerprints are tiny, and each block has a key ground into one bucket.
fn crowded_chain_json() -> String {
    const TIP: u64 = 19;
    let mut params = compact(3, 1, 3);
    params.group_size = 5;
    let params = chain(params, HashFunction::Sha256, 0, 0).params();
    let mut ground = keys_of_first_bucket(&params, 64).map(|key| String::from_utf8(key).unwrap());
    let mut model = Model::new(params);
    for number in 0..=TIP {
        model.commit(block(Height::MAX - TIP, number).put(ground.next().unwrap(), ""));
    }

    let closed = model.layout_at(Height::MAX).eras.iter().nth_back(1).unwrap();
    let buckets = model.directory(closed).buckets;
    assert!(matches!(buckets[0], Bucket::Full) && closed.runs.len() > 1);
    let collides = |key: &String| {
        let slot = Slot::of(&params, closed.buckets, key.as_bytes());
        buckets[slot.bucket].bound(slot.fingerprint).is_some_and(|group| group < u64::MAX)
    };
    let colliding = (0..).map(|number| format!("absent {number}")).find(collides).unwrap();
    let in_full_bucket = ground.next().unwrap();
    let cases = [
        case(&colliding, Query::Latest, TIP, &[Lie::SkipRuns(closed.index)]),
        case(&in_full_bucket, Query::Latest, TIP, &[Lie::SkipRuns(closed.index)]),
        case("empty", Query::Latest, TIP, &[]),
        case(&format!("k1,{in_full_bucket}"), range(0, TIP), TIP, &[]),
    ];
    chain_json(&model, cases)
}

fn hex_or_null(value: Option<&[u8]>) -> String {
    value.map_or("null".into(), |value| format!("\"{}\"", hex(value)))
}

fn joined(items: impl IntoIterator<Item = String>, separator: &str) -> String {
    items.into_iter().collect::<Vec<_>>().join(separator)
}

fn proof_json(model: &Model, case: &Case) -> String {
    let first = model.first_height().unwrap();
    let against = first + case.against;
    let (query, query_json) = match case.query {
        Query::At(at) => (Query::At(first + at), format!(r#" "at": {},"#, first + at)),
        Query::Range { from, to } => {
            (range(first + from, first + to), format!(r#" "from": {}, "to": {},"#, first + from, first + to))
        }
        latest => (latest, String::new()),
    };
    let is_list = case.keys.contains(',');
    let keys: Vec<&[u8]> = case.keys.split_terminator(',').map(str::as_bytes).collect();
    let forge = |lie| match is_list {
        true => model.forge_many(&keys, query, against, lie),
        false => model.forge(keys[0], query, against, lie),
    };
    let answer = |key: &&[u8]| {
        let versions = model.answer(key, query, against).into_iter();
        let pairs = versions.map(|version| format!("[{}, {}]", version.height, hex_or_null(version.value.as_deref())));
        format!("[{}]", joined(pairs, ", "))
    };
    let keys_json = joined(keys.iter().map(|key| hex_or_null(Some(key))), ", ");
    let answers = joined(keys.iter().map(answer), ", ");
    let mut json = match is_list {
        true => format!(r#"      {{"keys": [{keys_json}],{query_json} "against": {against}, "answers": [{answers}],"#),
        false => format!(r#"      {{"key": {keys_json},{query_json} "against": {against}, "answer": {answers},"#),
    };
    let proof = forge(Lie::None);
    json += &format!("\n       \"proof\": \"{}\"", hex(&proof));
    let forgeries: Vec<Vec<u8>> = case.lies.iter().map(|&lie| forge(lie)).filter(|forged| *forged != proof).collect();
    if !forgeries.is_empty() {
        let forgeries = forgeries.iter().map(|forged| hex_or_null(Some(forged)));
        json += &format!(",\n       \"forgeries\": [{}]", joined(forgeries, ", "));
    }
    json + "}"
}

fn chain_json(model: &Model, cases: impl IntoIterator<Item = Case>) -> String {
    let Params { hash, group_size, group_bytes, size_ratio, merge_delay, .. } = model.params();
    let Params { fanout, chunk_fanout, max_chunk_fanout, eras, .. } = model.params();
    let eras = eras.map_or(String::new(), |eras| {
        format!(
            "\n    \"eras\": {{\"ratio\": {}, \"min_length\": {}, \"bucket_size\": {}, \"fingerprint_bits\": {}}},",
            eras.ratio, eras.min_length, eras.bucket_size, eras.fingerprint_bits
        )
    });
    let blocks = model.blocks().map(|block| {
        let height = block.height();
        let digest = hex(&model.digest_at(height).0);
        let writes =
            joined(block.writes().map(|(key, value)| format!("\"{}\": {}", hex(key), hex_or_null(value))), ", ");
        format!(r#"      {{"height": {height}, "digest": "{digest}", "writes": {{{writes}}}}}"#)
    });
    let blocks = joined(blocks, ",\n");
    let proofs = joined(cases.into_iter().map(|case| proof_json(model, &case)), ",\n");
    format!(
        r#"  {{
    "hash": "{hash}", "group_size": {group_size}, "group_bytes": {group_bytes}, "size_ratio": {size_ratio}, "merge_delay": {merge_delay},
    "fanout": {fanout}, "chunk_fanout": {chunk_fanout}, "max_chunk_fanout": {max_chunk_fanout},{eras}
    "blocks": [
{blocks}
    ],
    "proofs": [
{proofs}
    ]
  }}"#
    )
}

/// The file is released, so it never changes.
#[test]
fn the_model_makes_the_second_file_of_vectors() {
    use HashFunction::{Blake3, Sha256};

    let eras = chain(compact(4, 2, 16), Blake3, 120, 25);
    assert_eq!(eras.era_end_heights(), [124, 128, 133, 137, 141]);
    let mut chains = vec![
        chain_json(&eras, era_cases().into_iter().chain(list_cases(24))),
        crowded_chain_json(),
        chain_json(&chain(params(4, 2, 1), Blake3, 0, 18), list_cases(17)),
    ];
    let without_lies = list_cases(17).into_iter().take(2).map(|case| Case { lies: Vec::new(), ..case });
    chains.push(chain_json(&chain(params(4, 2, 1), Sha256, 1, 18), without_lies));

    let text = format!("[\n{}\n]\n", chains.join(",\n"));
    assert!(std::fs::read_to_string(FILE).unwrap() == text, "the model no longer makes {FILE}");
}
