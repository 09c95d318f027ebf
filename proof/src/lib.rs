//! Hashes, digest and proofs of colestore.
