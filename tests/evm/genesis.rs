//! Genesis files: as chains publish them, as people save them, and malformed.

use std::fs;
use std::str::FromStr;

use colestore::Options;
use colestore::evm::revm::primitives::U256;
use colestore::evm::{Genesis, layout, state_root};
use colestore_needs::needs;

use crate::common::data::test_data;
use crate::common::seeds::for_each_seed;
use crate::support::in_memory;

#[rustfmt::skip]
const PUBLISHED: [(&str, usize, u128, &str); 8] = [
    ("mainnet", 8893, 72009990499480000000000000, "d7f8974fb5ac78d9ac099b9ad5018bedc2ce0a72dad1827a1709da30580f0544"),
    ("sepolia", 15, 320000001000000000000000000, "5eb6e371a698b8d68f665192350ffcecbbbf322916f4b51bd79bb6887da3f494"),
    ("holesky", 317, 2748000000000000000000000256, "69d8c9d72f6fa4ad42d4702b433707212f90db395eb54dc20bc85de253788783"),
    ("bsc", 13, 176406560900000000000000000, "919fcc7ad870b53db0aa76eb588da06bacb6d230195100699fc928511003b422"),
    ("polygon", 10, 10_u128.pow(28), "654f28d19b44239d1012f27038f1f71b3d4465dc415a382fb2b7009cba1527c8"),
    ("hoodi", 335, 2789000000000000000000000256, "da87d7f5f91c51508791bbcbd4aa5baf04917830b86985eeb9ad3d5bfb657576"),
    ("lukso-besu", 259, 41669248000000000000000256, "c5029d9940f62a897b231b3ccdb71c1bb79ecce029ce3309fe99f18820836115"),
    ("zora-opstack", 2321, 256, "4d4dad33fe99c65bb1f368d5d28569f975cc21444ac5f404793b01a9b2d2de9a"),
];

const ADDRESS: &str = "0xabcdef0000000000000000000000000000000001";

pub const CLEAN: &str = r#"{
"config": {"chainId": 7},
"number": "0x10",
"alloc": {
"0xabcdef0000000000000000000000000000000001": {
"balance": "0x3635c9adc5dea00001",
"nonce": "0x0a",
"code": "0x60ff",
"storage": {"0x0b": "0x010c"}
}}}"#;

fn contents(genesis: &Genesis) -> String {
    format!("{} {:?}", genesis.block().height(), genesis.block().writes().collect::<Vec<_>>())
}

fn edited(from: &str, to: &str) -> String {
    assert!(CLEAN.contains(from), "{from}");
    CLEAN.replace(from, to)
}

#[test]
fn settings_are_read_from_each_form_and_a_fault_in_them_spares_the_state() {
    let settings = |text: &str| Genesis::from_str(text).unwrap().settings();
    let header = r#""gasLimit": "0x10", "baseFeePerGas": 9, "timestamp": "5""#;
    for text in [
        format!(r#"{{"config": {{"chainId": 7}}, {header}, "alloc": {{}}}}"#),
        format!(r#"{{"genesis": {{"config": {{"chainId": 7}}, {header}, "alloc": {{}}}}}}"#),
        format!(r#"{{"params": {{"networkID": "0x1", "chainID": "0x7"}}, "genesis": {{{header}}}, "accounts": {{}}}}"#),
    ] {
        let found = settings(&text).unwrap();
        let found = [found.chain_id, found.gas_limit, found.base_fee_per_gas, found.timestamp];
        assert_eq!(found, [7, 16, 9, 5].map(Some), "{text}");
    }
    assert_eq!(settings(r#"{"config": null, "alloc": {}}"#).unwrap(), Default::default());
    let fault = settings(&edited(r#""chainId": 7"#, r#""chainId": -7"#)).unwrap_err().to_string();
    assert!(fault.starts_with("line 2: config.chainId"), "{fault}");
}

#[needs("data/genesis")]
#[test]
fn published_files_give_their_counts_sums_and_roots() {
    let dir = test_data("genesis");
    for (name, count, sum, root) in PUBLISHED {
        let genesis = Genesis::read(dir.join(format!("{name}.json"))).unwrap();
        let store = in_memory(Options::new());
        store.commit(genesis.block()).unwrap();
        let accounts = store.snapshot().scan_prefix([1]).map(Result::unwrap).filter(|(key, _)| key.len() == 21);
        let balances: Vec<_> = accounts.map(|(_, value)| layout::decode_account(&value).unwrap().balance).collect();
        assert_eq!((balances.len(), balances.iter().sum::<U256>()), (count, U256::from(sum)), "{name}");
        assert_eq!(format!("{:x}", state_root(&store.snapshot()).unwrap()), root, "{name}");
        assert_eq!(format!("{:x}", genesis.state_root()), root, "{name}");
    }
}

#[needs("data/genesis")]
#[test]
fn a_state_root_that_contradicts_an_empty_alloc_is_explained() {
    let path = test_data("genesis/optimism-empty-alloc.json");
    let message = Genesis::read(path).unwrap_err().to_string();
    assert!(
        message.contains("stateRoot: 0xeddb4c17") && message.contains("contradicts the empty `alloc`"),
        "{message}"
    );
}

#[test]
fn other_spellings_give_the_same_block() {
    let clean = Genesis::from_str(CLEAN).unwrap();
    assert_eq!((clean.block().height(), clean.block().len()), (16, 3));
    let with_root = format!(r#""stateRoot": "{}", "number""#, clean.state_root());
    let padded = format!(r#""0x{:0>64}": "{:0>64}""#, "b", "10c");
    for (from, to) in [
        ("0xabcdef", "ABCdef"),
        ("0xabcdef", "0XABCDEF"),
        (r#""0x3635c9adc5dea00001""#, r#""1000000000000000000001""#),
        (r#""0x3635c9adc5dea00001""#, "1000000000000000000001"),
        (r#""0x0a""#, "10"),
        (r#""0x10""#, r#""16""#),
        ("0x60ff", "60FF"),
        ("0x60ff", r"\\x60ff"),
        (r#""0x0b": "0x010c""#, r#""b": "10C", "0x0c": "0x00", "d": "0x""#),
        (r#""0x0b": "0x010c""#, &padded),
        (r#"{"chainId": 7}"#, "null"),
        (r#"{"chainId": 7}"#, &format!(r#""\"{}""#, "[".repeat(100))),
        (r#""config": {"chainId": 7},"#, r#""airdropHash": "0x00", "stateRoot": null,"#),
        (r#""number""#, &with_root),
        (r#""balance""#, r#""privateKey": "01", "Balance""#),
        ("\n", "\r\n\r\n\t"),
    ] {
        assert_eq!(contents(&Genesis::from_str(&edited(from, to)).unwrap()), contents(&clean), "{to}");
    }
}

#[test]
fn other_encodings_give_the_same_block() {
    let marked = format!("\u{feff}{CLEAN}");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        fs::write(&file, bytes).unwrap();
        assert_eq!(contents(&Genesis::read(&file).unwrap()), contents(&Genesis::from_str(CLEAN).unwrap()));
    }
}

#[test]
fn a_file_over_the_limit_is_refused_unread() {
    // Reading would fail at the first byte, for another cause.
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, b"\xe9").unwrap();
    file.as_file().set_len((512 << 20) + 1).unwrap();
    let message = Genesis::read(&file).unwrap_err().to_string();
    assert!(message.ends_with("the file is larger than the limit of 512 MiB"), "{message}");
}

#[test]
fn a_malformed_file_names_the_line_the_field_and_the_cause() {
    let balance = r#""0x3635c9adc5dea00001""#;
    let again = format!(r#""alloc": {{"{}": {{"balance": 1}},"#, ADDRESS[2..].to_uppercase());
    let wrong_root = format!(r#""stateRoot": "{}", "number""#, "11".repeat(32));
    let too_long = format!(r#""0x1{}""#, "0".repeat(64));
    let nested = format!("{}{}", "[".repeat(200_000), "]".repeat(200_000));
    for (from, to, place, cause) in [
        (balance, "1e21", "line 6: alloc.@.balance", "not a plain whole number"),
        (balance, r#""1.00E+21""#, "line 6: alloc.@.balance", "not a plain whole number"),
        (balance, r#""1_000""#, "line 6: alloc.@.balance", "not a plain whole number"),
        (balance, r#""""#, "line 6: alloc.@.balance", "not a plain whole number"),
        (balance, "-1", "line 6: alloc.@.balance", "no sign"),
        (balance, r#""0xzz""#, "line 6: alloc.@.balance", "not hex"),
        (balance, &too_long, "line 6: alloc.@.balance", "the limit is 256 bits"),
        (balance, "[[1]]", "line 6: alloc.@.balance", "found an array"),
        (balance, &nested, "line 6", "deeper than the limit of 64"),
        (r#""0x0a""#, r#""0x10000000000000000""#, "line 7: alloc.@.nonce", "the limit is 64 bits"),
        (r#""nonce""#, r#""BALANCE""#, "line 7: alloc.@.BALANCE", "given twice"),
        ("0x60ff", "0x60f", "line 8: alloc.@.code", "odd number"),
        ("storage", "stoarge", "line 9: alloc.@.stoarge", "unknown field"),
        (r#""0x010c""#, "12", "line 9: alloc.@.storage.0x0b", "expected a string of hex digits"),
        (r#""0x010c""#, &too_long, "line 9: alloc.@.storage.0x0b", "longer than 32 bytes"),
        (r#""0x010c""#, r#""0x01", "B": "0x02""#, "line 9: alloc.@.storage.B", "listed twice"),
        ("0x0b", r"\u001b[2J", r"line 9: alloc.@.storage.\u{1b}[2J", "not a slot"),
        ("0xabcdef", "0xabcd", "line 5: alloc.0xabcd0", "must be 40 hex digits"),
        (r#""alloc": {"#, &again, "line 5: alloc.@", "listed twice"),
        ("alloc", "allocs", "line 4: allocs", "did you mean `alloc`"),
        ("alloc", "accounts", "line 1", "`alloc` is missing"),
        ("number", "nubmer", "line 3: nubmer", "did you mean `number`"),
        (r#""number""#, &wrong_root, "line 3: stateRoot", "contradicts `alloc`"),
        ("}}}", "}", "line 10", "cut short"),
        (r#""0x60ff","#, r#""0x60ff""#, "line 9", "not valid JSON"),
        ("}}}", "},}}", "line 10", "no comma before it"),
        (r#""number""#, "// Note\n\"number\"", r#"line 3: not valid JSON at "// Note""#, "no comments"),
        ("{\n\"config", "Genesis\n{\n\"config", "line 1", "must start with `{`"),
        (r#""0x0a""#, "NaN", r#"line 7: not valid JSON at "NaN,""#, "expected value"),
        (CLEAN, "[]", "line 1", "expected an object"),
        (CLEAN, "\n", "", "empty"),
    ] {
        let message = Genesis::from_str(&edited(from, to)).unwrap_err().to_string();
        assert!(message.contains(&place.replace('@', ADDRESS)) && message.contains(cause), "{cause}: {message}");
    }
}

#[test]
fn damaged_text_never_panics_or_leaks_control_characters() {
    let pieces =
        ["\"", "\\", "{", "}", "[", "]", ",", ":", "é", "\\ud800", "\\u0000", "0x", "-", "null", " ", "\u{a0}", ""];
    for_each_seed(2000, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let start = rng.usize(..CLEAN.len());
        let end = (start + rng.usize(..4)).min(CLEAN.len());
        let text = [&CLEAN[..start], pieces[rng.usize(..pieces.len())], &CLEAN[end..]].concat();
        if let Err(error) = Genesis::from_str(&text) {
            let message = error.to_string();
            assert!(message.contains("line ") && !message.contains(char::is_control), "{message:?}");
        }
    });
}

#[test]
fn a_missing_or_null_balance_is_zero() {
    let balance = r#""balance": "0x3635c9adc5dea00001","#;
    let [zero, null, missing] = [r#""balance": "0x0","#, r#""balance": null,"#, ""]
        .map(|spelling| contents(&Genesis::from_str(&edited(balance, spelling)).unwrap()));
    assert_eq!([&null, &missing], [&zero, &zero]);
}

#[test]
fn what_other_clients_would_load_differently_gets_a_warning() {
    let config = r#"{"chainId": 7}"#;
    let airdrop = format!(r#""airdropHash": "0x{}", "number""#, "11".repeat(32));
    let no_airdrop = airdrop.replace("11", "00");
    for (from, to, warning) in [
        (r#""0x0a""#, r#""10""#, Some("line 7: alloc.@.nonce: a nonce without 0x is decimal to geth, but hex to Besu")),
        (r#""0x0a""#, r#""9""#, None),
        (r#""0x0a""#, r#""0x10""#, None),
        (r#""number""#, &airdrop, Some("line 3: airdropHash: the chain's own client adds state")),
        (r#""number""#, &no_airdrop, None),
        (config, r#"{"txAllowListConfig": {"blockTimestamp": 0}}"#, Some("line 2: config.txAllowListConfig: ")),
        (config, r#"{"warpConfig": {"blockTimestamp": 9}}, "timestamp": "0x9""#, Some("config.warpConfig")),
        (config, r#"{"warpConfig": {"blockTimestamp": 9}, "feeConfig": {"gasLimit": 1}}"#, None),
    ] {
        let genesis = Genesis::from_str(&edited(from, to)).unwrap();
        match (genesis.warnings(), warning) {
            ([], None) => {}
            ([given], Some(expected)) if given.contains(&expected.replace('@', ADDRESS)) => {}
            (given, _) => panic!("{to}: {given:?}"),
        }
    }
}
