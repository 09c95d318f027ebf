//! Commits two blocks, reads the present and the past, and checks a proof: `cargo run --example basic`.

use colestore::{Block, Query, Store, verify};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let store = Store::open(directory.path())?;

    // When `commit` returns, the block is durable.
    store.commit(Block::new(1).put("alice", "100").put("bob", "50"))?;
    let newest = store.commit(Block::new(2).put("alice", "150").delete("bob"))?;
    println!("block {} has digest {}", newest.height, newest.digest);

    // A snapshot is one block's state. Any thread can read it, whatever is committed later.
    let snapshot = store.snapshot();
    assert_eq!(snapshot.get("alice")?.as_deref(), Some(&b"150"[..]));
    assert_eq!(snapshot.get("bob")?, None);
    assert_eq!(snapshot.get_at("bob", 1)?.as_deref(), Some(&b"50"[..]));

    for pair in snapshot.scan() {
        let (key, value) = pair?;
        println!("{} is {}", key.escape_ascii(), value.escape_ascii());
    }
    for version in snapshot.history("bob", ..)? {
        let version = version?;
        println!("block {} set bob to {:?}", version.height, version.value);
    }

    // A light client needs only the proof and a digest that it trusts.
    let proof = snapshot.prove("alice", Query::At(1))?;
    let answer = verify(&proof, &newest.digest, b"alice", Query::At(1))?;
    assert_eq!(answer.value(), Some(&b"100"[..]));
    println!("{} bytes prove that alice had 100 after block 1", proof.len());
    Ok(())
}
