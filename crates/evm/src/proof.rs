//! Proofs of accounts and slots. They are the store's ordinary proofs, of the layout's keys.

use revm::primitives::{Address, U256};

use super::Result;
use super::layout::{self, Account};
use super::source::Source;
use colestore_engine::{Digest, Height, Query, Snapshot, verify};

/// Proves an account or its absence against `snapshot`'s digest, as of block `at` or else of the snapshot's own.
pub fn prove_account(snapshot: &Snapshot, address: Address, at: Option<Height>) -> Result<Vec<u8>> {
    prove(snapshot, &layout::account_key(address), at)
}

/// Proves a slot's value against `snapshot`'s digest, as of block `at` or else of the snapshot's own.
pub fn prove_slot(snapshot: &Snapshot, address: Address, slot: U256, at: Option<Height>) -> Result<Vec<u8>> {
    prove(snapshot, &layout::slot_key(address, slot), at)
}

/// Checks what [`prove_account`] made for the same arguments. `None` means that the account does not exist.
///
/// As with [`verify`], take `digest` from a header that you trust, and ask about no height above that header's.
pub fn verify_account(proof: &[u8], digest: &Digest, address: Address, at: Option<Height>) -> Result<Option<Account>> {
    let key = layout::account_key(address);
    verify(proof, digest, &key, query(at))?.value().map(|value| layout::account_at(&key, value)).transpose()
}

/// Checks what [`prove_slot`] made for the same arguments. A slot never set, cleared or destroyed is zero.
///
/// As with [`verify`], take `digest` from a header that you trust, and ask about no height above that header's.
pub fn verify_slot(proof: &[u8], digest: &Digest, address: Address, slot: U256, at: Option<Height>) -> Result<U256> {
    let key = layout::slot_key(address, slot);
    verify(proof, digest, &key, query(at))?.value().map_or(Ok(U256::ZERO), |value| layout::slot_at(&key, value))
}

fn prove(snapshot: &Snapshot, key: &[u8], at: Option<Height>) -> Result<Vec<u8>> {
    let proof = snapshot.prove(key, query(at))?;
    // Part of a state would prove the absence of what is not loaded yet.
    at.map_or_else(|| Ok(snapshot.clone()), |height| snapshot.at(height))?.require_complete()?;
    Ok(proof)
}

fn query(at: Option<Height>) -> Query {
    at.map_or(Query::Latest, Query::At)
}
