//! The items of the feature `evm`.

use std::convert::{Infallible, identity};
use std::path::Path;
use std::str::FromStr;

use colestore::evm::layout::{self, Account};
use colestore::evm::revm::database::BundleState;
use colestore::evm::revm::database_interface::DBErrorMarker;
use colestore::evm::revm::primitives::{Address, B256, U256};
use colestore::evm::{self, CodeCache, Database, Error, Genesis, Result, revm};
use colestore::{Block, Digest, Height, Snapshot, VerifyError};

use crate::{Data, Shareable};

#[test]
fn the_database_keeps_its_types() {
    fn with_any_lifetime<'a>(_: &'a ()) {
        let _: fn(&'a Snapshot) -> Database<'a> = Database::new;
        let _: fn(Database<'a>, &'a CodeCache) -> Database<'a> = Database::with_code_cache;
        let _: fn(&mut Database<'a>, u64, B256) = Database::set_block_hash;
        let _: fn(&mut Database<'a>, &BundleState) -> Result<()> = Database::apply_bundle;
        let _: fn(Database<'a>, Height) -> Result<Block> = Database::into_block;
        implements!(Database<'a>: Shareable + revm::DatabaseCommit);
        implements!(Database<'a>: revm::Database<Error = Error> + revm::DatabaseRef<Error = Error>);
    }
    with_any_lifetime(&());

    let _: fn(usize) -> CodeCache = CodeCache::new;
    implements!(CodeCache: Shareable + Default + 'static);
}

#[test]
fn a_genesis_keeps_its_types() {
    fn with_any<P: AsRef<Path>>() {
        let _: fn(P) -> Result<Genesis> = Genesis::read;
    }
    with_any::<&str>();
    let _: fn(&Genesis) -> &Block = Genesis::block;
    let _: fn(&Genesis) -> B256 = Genesis::state_root;
    implements!(Genesis: Data + FromStr<Err = Error>);
}

#[test]
fn the_key_layout_keeps_its_types() {
    has_fields!(Account { nonce: u64, balance: U256, code_hash: B256 });
    implements!(Account: Data + Copy + Eq);
    let _: fn(Address) -> [u8; 21] = layout::account_key;
    let _: fn(Address, U256) -> [u8; 53] = layout::slot_key;
    let _: fn(B256) -> [u8; 33] = layout::code_key;
    let _: fn(&[u8]) -> Option<Account> = layout::decode_account;
    let _: fn(&[u8]) -> Option<U256> = layout::decode_slot;
}

#[test]
fn proofs_and_the_state_root_keep_their_types() {
    let _: fn(&Snapshot, Address, Option<Height>) -> Result<Vec<u8>> = evm::prove_account;
    let _: fn(&Snapshot, Address, U256, Option<Height>) -> Result<Vec<u8>> = evm::prove_slot;
    let _: fn(&[u8], &Digest, Address, Option<Height>) -> Result<Option<Account>> = evm::verify_account;
    let _: fn(&[u8], &Digest, Address, U256, Option<Height>) -> Result<U256> = evm::verify_slot;
    let _: fn(&Snapshot) -> Result<B256> = evm::state_root;
}

#[test]
fn errors_keep_their_variants() {
    let _: fn(colestore::Error) -> Error = Error::Store;
    let _: fn(VerifyError) -> Error = Error::Proof;
    let _: fn(String) -> Error = Error::InvalidFile;
    let _: fn(B256) -> Error = Error::MissingCode;
    let _: fn(u64) -> Error = Error::MissingBlockHash;
    has_variant!(Error::Layout { key: Vec<u8>, cause: &'static str });
    implements!(Error: Shareable + Clone + std::error::Error + DBErrorMarker);
    implements!(Error: From<colestore::Error> + From<VerifyError> + From<Infallible>);

    let _: fn(Result<u8>) -> std::result::Result<u8, Error> = identity;
    let _: fn(Result<u8, String>) -> std::result::Result<u8, String> = identity;
}
