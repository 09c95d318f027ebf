//! This verifier and the one in Python against the fixed vectors, and this one against hostile bytes.

mod key_ranges;
mod vectors;

use std::process::Command;

use colestore_needs::needs;
use colestore_proof::{MAX_PROOF_KEYS, Query, VerifyError, verify, verify_many};

use vectors::{Vector, all_vectors};

/// Magic, version, parameters, tag and lineage.
const HEADER_LEN: usize = 3 + 1 + 14 + 8 + 32;

fn all() -> Vec<Vector> {
    let all = all_vectors();
    assert_eq!(all.len(), 28 + 27 + 26);
    all
}

fn rejection(vector: &Vector, proof: &[u8]) -> VerifyError {
    vector.verify(proof).expect_err("an altered proof was accepted")
}

/// A latest-value vector's header, then a group whose tree is `tree`.
fn rejection_of_tree(tree: &[u8]) -> VerifyError {
    let vector = all().into_iter().find(|vector| vector.query == Query::Latest).unwrap();
    rejection(&vector, &[&vector.proof[..HEADER_LEN], &[0, 1, 1, 0], tree].concat())
}

#[test]
fn vectors_verify_and_their_forgeries_do_not() {
    for vector in all() {
        assert_eq!(vector.verify(&vector.proof).unwrap(), vector.shown);
        for forgery in &vector.forgeries {
            rejection(&vector, forgery);
        }
    }
}

#[test]
fn any_changed_added_or_removed_byte_is_rejected() {
    for vector in all() {
        let proof = &vector.proof;
        for at in 0..=proof.len() {
            let (head, tail) = proof.split_at(at);
            for byte in [0, 0x80, 0xff] {
                rejection(&vector, &[head, &[byte], tail].concat());
            }
            let Some((byte, tail)) = tail.split_first() else { continue };
            rejection(&vector, head);
            rejection(&vector, &[head, tail].concat());
            // The same number as a longer varint.
            rejection(&vector, &[head, &[byte | 0x80, 0], tail].concat());
            for bit in 0..8 {
                rejection(&vector, &[head, &[byte ^ (1 << bit)], tail].concat());
            }
        }
    }
}

#[test]
fn a_proof_serves_only_its_own_question_and_digest() {
    let all = all();
    for (asked, offered) in all.iter().flat_map(|asked| all.iter().map(move |offered| (asked, offered))) {
        if (asked.is_list, asked.range.is_some()) != (offered.is_list, offered.range.is_some()) {
            rejection(asked, &offered.proof);
        } else if asked.proof != offered.proof {
            let same_keys =
                if asked.range.is_some() { asked.range == offered.range } else { asked.keys == offered.keys };
            let same_question = same_keys && asked.query == offered.query;
            if same_question && asked.digest == offered.digest {
                // Another page of the same key range.
                assert_eq!(asked.verify(&offered.proof).unwrap(), offered.shown);
                continue;
            }
            let expected = if same_question { VerifyError::WrongDigest } else { VerifyError::OtherQuestion };
            assert_eq!(rejection(asked, &offered.proof), expected);
        }
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let vector = all().remove(0);
    let error = rejection(&vector, &[b"CSP\x05", &vector.proof[4..]].concat());
    assert_eq!(error, VerifyError::UnknownVersion(5));
    assert!(error.to_string().contains("format version 5"), "{error}");
}

#[test]
fn impossible_questions_are_refused() {
    let Vector { proof, digest, keys, .. } = all().remove(0);
    let backwards = Query::Range { from: 2, to: 1 };
    for (key, query) in [(&[][..], Query::Latest), (&[0; 1025], Query::Latest), (&keys[0], backwards)] {
        assert!(matches!(verify(&proof, &digest, key, query), Err(VerifyError::InvalidQuestion(_))));
    }
}

#[test]
fn impossible_lists_are_refused() {
    let Vector { proof, digest, .. } = all().into_iter().find(|vector| vector.is_list).unwrap();
    let too_many = (0..=MAX_PROOF_KEYS).map(|number| number.to_string().into_bytes()).collect();
    for keys in [vec![], too_many, vec![vec![1], vec![]], vec![vec![1], vec![0; 1025]]] {
        assert!(matches!(verify_many(&proof, &digest, &keys, Query::Latest), Err(VerifyError::InvalidQuestion(_))));
    }
}

#[test]
fn nesting_is_bounded() {
    let too_deep = VerifyError::Malformed("a node is not below its parent");
    assert_eq!(rejection_of_tree(&[66, 2].repeat(1_000_000)), too_deep);
    assert_eq!(rejection_of_tree(&[67, 2]), too_deep);
}

#[test]
fn lengths_beyond_the_input_are_refused() {
    let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];
    // As an entry's shared prefix, key length and value code.
    for before in [&[0][..], &[0, 0], &[0, 0, 1, 0, 1]] {
        assert!(matches!(rejection_of_tree(&[before, &huge].concat()), VerifyError::Malformed(_)));
    }
}

#[needs("python/blake3")]
#[test]
fn the_python_verifier_agrees() {
    let mut python = Command::new(std::env::var("COLESTORE_PYTHON").unwrap_or_else(|_| "python3".into()));
    python
        .args(["-B", "python/check_vectors.py", "tests/vectors.json", "tests/vectors-v2.json", "tests/vectors-v3.json"])
        .current_dir(env!("CARGO_MANIFEST_DIR"));
    let output = python.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.stdout.starts_with(format!("{} accepted", all().len()).as_bytes()));
}
