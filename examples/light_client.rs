//! A light client: checks a proof against a trusted header, with nothing but the `colestore-proof` crate.
//!
//! ```sh
//! colestore prove state alice --at 2 --out alice.proof
//! cargo run --example light_client -- alice.proof DIGEST HEIGHT alice 2
//! ```
//!
//! `DIGEST` and `HEIGHT` stand for a header that consensus has signed. Without the last argument, the question is the
//! key's latest value.

use std::error::Error;
use std::process::ExitCode;

use colestore_proof::{Digest, Height, Query, Version, verify};

/// All that the client trusts.
struct Header {
    height: Height,
    digest: Digest,
}

fn read(header: &Header, key: &[u8], at: Option<Height>, proof: &[u8]) -> Result<Option<Version>, Box<dyn Error>> {
    // Empty blocks leave the digest unchanged, so only the header can say how far the chain has got.
    if at.is_some_and(|height| height > header.height) {
        return Err(format!("the header of block {} says nothing about later blocks", header.height).into());
    }
    let answer = verify(proof, &header.digest, key, at.map_or(Query::Latest, Query::At))?;
    Ok(answer.versions().last().cloned())
}

fn run(arguments: &[String]) -> Result<String, Box<dyn Error>> {
    let [file, digest, height, key, at @ ..] = arguments else {
        return Err("usage: light_client PROOF_FILE DIGEST HEIGHT KEY [AT_HEIGHT]".into());
    };
    let header = Header { height: height.parse()?, digest: digest.parse()? };
    let at = at.first().map(|height| height.parse()).transpose()?;
    let proof = std::fs::read(file).map_err(|error| format!("cannot read {file}: {error}"))?;
    Ok(match read(&header, key.as_bytes(), at, &proof)? {
        Some(Version { height, value: Some(value) }) => {
            format!("\"{}\", written in block {height}", value.escape_ascii())
        }
        Some(Version { height, value: None }) => format!("absent, deleted in block {height}"),
        None => "absent, never written".to_owned(),
    })
}

fn main() -> ExitCode {
    match run(&std::env::args().skip(1).collect::<Vec<_>>()) {
        Ok(answer) => {
            println!("{answer}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
