//! A block file gives the same digest however it was saved, and its keys and values are never touched.

use std::io::Write;

use colestore::{Block, Params};

use crate::common::model::Model;
use crate::sandbox::Sandbox;

const JSON: &str = r#"{"height": 10, "writes": {"0x01ab": "0xff", "Zoë": " two words ", "empty": ""}}
{"height": 11, "writes": {}}
{"height": 12, "writes": {"0x01ab": null, "note": "say \"hi\""}}
"#;

const CSV: &str = r#"height,key,value,op
10,0x01ab,0xff,put
10,Zoë," two words ",put
10,empty,,put
12,0x01ab,,delete
12,note,"say ""hi""",put
"#;

fn expected_digest() -> String {
    let mut model = Model::new(Params::default());
    model.commit(Block::new(10).put([1, 0xab], [0xff]).put("Zoë", " two words ").put("empty", ""));
    model.commit(&Block::new(11));
    model.commit(Block::new(12).delete([1, 0xab]).put("note", "say \"hi\""));
    model.digest_at(12).to_string()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// The ways to save any text.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (front, back) = text.as_bytes().split_at(text.len() / 2);
    vec![
        text.into(),
        text.trim_end().into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        format!("\n\n{}", text.replace('\n', "\n  \n\n")).into(),
        text.replace("0x01ab", "0X01AB").into(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
        gzip(&utf16),
        utf16,
        [gzip(front), gzip(back)].concat(),
        [zstd(front), zstd(back)].concat(),
    ]
}

/// The first file fills the store. The others must then hold the very same blocks, or they would conflict.
fn all_give_the_digest(files: Vec<Vec<u8>>) {
    let sandbox = Sandbox::new();
    let digest = expected_digest();
    for (number, file) in files.iter().enumerate() {
        eprintln!("variant {number}: {}", file.escape_ascii());
        sandbox.write("blocks", file);
        let import = sandbox.json("import s blocks --fill-gaps");
        assert_eq!(import["digest"], digest);
        assert_eq!(import[if number == 0 { "blocks" } else { "skipped_blocks" }], 3);
    }
}

#[test]
fn json_variants_give_the_same_digest() {
    let blocks: Vec<serde_json::Value> = JSON.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let reordered =
        |block: &serde_json::Value| format!(r#"{{"Writes":{},"HEIGHT":{}}}"#, block["writes"], block["height"]);
    let layouts = [
        serde_json::to_string(&blocks).unwrap(),
        serde_json::to_string_pretty(&blocks).unwrap(),
        blocks.iter().map(|block| format!("{block:#}\n")).collect(),
        blocks.iter().map(reordered).collect(),
        JSON.replace(": 10", r#": "10""#).replace(": 11", r#": "0xB""#),
        JSON.replace("0x", r"\\x").replace('ë', r"\u00eb"),
        JSON.replace('\n', "\n\u{feff}"),
    ];
    all_give_the_digest(savings(JSON).into_iter().chain(layouts.map(Vec::from)).collect());
}

#[test]
fn csv_variants_give_the_same_digest() {
    let reversed = |line: &str| line.rsplit(',').collect::<Vec<_>>().join(",") + "\n";
    let quoted = |cell: &str| if cell.starts_with('"') { cell.to_owned() } else { format!("\"{cell}\"") };
    let layouts = [
        CSV.replace(',', ";"),
        CSV.replace(',', "\t"),
        CSV.replace(',', "|"),
        CSV.replace(',', ", "),
        CSV.replace('\n', ",\n") + ",,,,\n",
        format!("sep=;\n{}", CSV.replace(',', ";")),
        format!("State export, 2 blocks\nkey,main\n\n{CSV}"),
        CSV.replace("height,key,value,op", "Height ,KEY ,Value ,OP").replace("delete", " DELETE "),
        CSV.lines().map(reversed).collect(),
        CSV.lines().map(|line| line.split(',').map(quoted).collect::<Vec<_>>().join(",") + "\n").collect(),
        CSV.replace("0x", r"\x").replace(",,delete", r",\N,delete").replace("\n12,", "\n0xc,"),
        CSV.replace("12,note", "height,key,value,op\n12,note"),
    ];
    all_give_the_digest(savings(CSV).into_iter().chain(layouts.map(Vec::from)).collect());
}

#[test]
fn csv_cells_keep_their_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", "height,key,value\n1,a, x \n1,b,007\n1,c,\"1\r\n2\"\n1,d,\"\"\n1,e,\"NULL\"\n1,E,1e5\n");
    sandbox.ok("import s blocks");
    assert_eq!(sandbox.ok("scan s --text"), "E 1e5\na 0x207820\nb 007\nc 0x310d0a32\nd 0x\ne NULL");
}

#[test]
fn a_cell_with_thousands_separators_is_taken_only_on_request() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", "height,key,value\n1,a,\"2,500,000\"\n");
    sandbox.run("import s blocks").exits(2).says("line 2").says("--literal");
    sandbox.ok("import s blocks --literal");
    assert_eq!(sandbox.ok("get s a --text"), "2,500,000");
}

#[test]
fn a_compressed_file_cut_short_is_an_error() {
    let sandbox = Sandbox::new();
    for (format, file) in [("gzip", gzip(CSV.as_bytes())), ("zstd", zstd(CSV.as_bytes()))] {
        sandbox.write("blocks", &file[..file.len() - 3]);
        sandbox.run("import s blocks --fill-gaps").exits(2).says(&format!("the {format} data is damaged or cut short"));
        assert_ne!(sandbox.run("digest s --at 12").code, Some(0), "a block that may be incomplete was committed");
    }
}

#[test]
fn gaps_are_filled_only_when_asked_and_within_a_limit() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", CSV);
    sandbox.run("import s blocks").exits(2).says("line 5: block 12 leaves a gap").says("--fill-gaps");
    assert_eq!(sandbox.json("import s blocks --fill-gaps")["digest"], expected_digest());
    sandbox.write("far", "height,key,value\n9000000000,a,1\n");
    sandbox.run("import s far --fill-gaps").exits(2).says("--max-gap");
    assert_eq!(sandbox.json("status s")["height"], 12);
}
