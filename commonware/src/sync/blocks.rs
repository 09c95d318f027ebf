//! Fetches the blocks from one trusted target to the next, and checks them without a store.
//!
//! A range comes from one peer, so that there is no doubt who lied if it does not lead to the target's root.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use colestore::Params;
use commonware_cryptography::PublicKey;
use commonware_runtime::Clock;
use rand::Rng;
use rand::seq::SliceRandom;

use super::Session;
use super::files::{Range, remove_file};
use crate::p2p::Failure;
use crate::p2p::wire::{Question, Refusal, block_len, read_block};
use crate::{Error, Result, Target};

/// Silent peers are asked again after this many rounds in which no other gave the blocks.
const ROUNDS_WITHOUT_SILENT: u32 = 3;

/// After this many such rounds, one peer's word that the blocks are gone is enough.
const ROUNDS_TO_BELIEVE_ONE: u32 = 30;

/// Decides whom to ask for the next range. The peers take turns, in rounds, and one that keeps up keeps its turn.
pub(super) struct Rota<P> {
    /// The rest of this round. The last is next.
    waiting: Vec<P>,
    silent: BTreeSet<P>,
    /// The peers of this round that said that the blocks are gone.
    gone: usize,
    /// The rounds that have begun since a range arrived.
    rounds: u32,
}

pub(super) enum Turn<P> {
    Ask(P),
    /// Pause, and then take another turn.
    Pause,
    /// The peers no longer have the blocks, so only a newer snapshot can help.
    GiveUp,
}

impl<P: PublicKey> Rota<P> {
    pub(super) fn new() -> Self {
        Self { waiting: Vec::new(), silent: BTreeSet::new(), gone: 0, rounds: 0 }
    }

    pub(super) fn next(&mut self, mut peers: Vec<P>, rng: &mut impl Rng) -> Turn<P> {
        self.waiting.retain(|peer| peers.contains(peer));
        if let Some(peer) = self.waiting.pop() {
            return Turn::Ask(peer);
        }
        // Among more than a third of the peers, one is honest.
        let gone = std::mem::take(&mut self.gone);
        if self.rounds > 0 && gone > 0 && (gone * 3 > peers.len() || self.rounds >= ROUNDS_TO_BELIEVE_ONE) {
            return Turn::GiveUp;
        }
        self.rounds += 1;
        if self.rounds.is_multiple_of(ROUNDS_WITHOUT_SILENT + 1) {
            self.silent.clear();
        }
        peers.retain(|peer| !self.silent.contains(peer));
        peers.shuffle(rng);
        self.waiting = peers;
        match self.waiting.pop_if(|_| self.rounds == 1) {
            Some(peer) => Turn::Ask(peer),
            None => Turn::Pause,
        }
    }

    /// `kept_up` says that the target has not moved while the range was fetched.
    pub(super) fn succeeded(&mut self, peer: P, kept_up: bool) {
        self.rounds = 0;
        self.gone = 0;
        self.waiting.extend(kept_up.then_some(peer));
    }

    pub(super) fn failed(&mut self, peer: P, failure: Failure) {
        match failure {
            Failure::Silent => _ = self.silent.insert(peer),
            Failure::Refused(Refusal::Gone) => self.gone += 1,
            _ => {}
        }
    }
}

/// A range that is on its way. Dropping it removes its file, unless that has been checked and renamed.
struct Receiver {
    file: File,
    path: PathBuf,
    params: Params,
    /// The last whole block, with the digest that the peer's blocks lead to.
    reached: Target,
    end: Target,
    /// The start of the next block.
    partial: Vec<u8>,
}

impl Receiver {
    fn create(path: PathBuf, params: Params, base: Target, end: Target) -> Result<Self> {
        let mut file = File::create(&path).map_err(Error::at(&path))?;
        file.write_all(Range::header(base, end).as_ref()).map_err(Error::at(&path))?;
        Ok(Self { file, path, params, reached: base, end, partial: Vec::new() })
    }

    /// Takes a piece. Returns whether the range can still be the true one.
    fn take(&mut self, piece: &[u8], asked: usize) -> Result<bool> {
        self.partial.extend_from_slice(piece);
        let is_well_formed = self.follow_blocks().is_some();
        self.file.write_all(piece).map_err(Error::at(&self.path))?;
        Ok(is_well_formed
            && match self.reached.height == self.end.height {
                true => self.reached == self.end && self.partial.is_empty(),
                false => piece.len() == asked,
            })
    }

    /// Hashes the whole blocks in `partial`, and takes them out of it.
    fn follow_blocks(&mut self) -> Option<()> {
        let mut rest = &self.partial[..];
        while let Some(&start) = rest.first_chunk().filter(|_| self.reached.height < self.end.height) {
            let Some(encoded) = rest.split_off(..block_len(start)?) else { break };
            let (block, chain_hash) = read_block(self.reached.height + 1, encoded)?;
            let digest = block.digest_after(&self.params, &self.reached.digest(), chain_hash).ok()?;
            self.reached = Target::new(block.height(), digest);
        }
        self.partial.drain(..self.partial.len() - rest.len());
        Some(())
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        _ = remove_file(&self.path);
    }
}

/// Fetches the blocks after `base` as far as `end` into a file. `number` is that of no other range of this sync.
pub(super) async fn fetch<E: Clock, P: PublicKey>(
    session: &Session<E, P>,
    peer: &P,
    number: u64,
    base: Target,
    end: Target,
) -> Result<Result<Range, Failure>> {
    let path = session.files.unchecked_range(number);
    let params = session.params;
    let mut receiver = session.threads.run(move || Receiver::create(path, params, base, end)).await?;
    let len = session.peers.limits().piece_bytes.get();
    while receiver.reached != end {
        let offset = receiver.partial.len() as u32;
        let question = Question::Blocks { parent: receiver.reached, last: end.height, offset, len };
        let piece = match session.peers.ask_for_piece(peer, question).await {
            Ok(piece) => piece,
            Err(failure) => return Ok(Err(failure)),
        };
        let take = move || receiver.take(&piece, len as usize).map(|may_be_true| may_be_true.then_some(receiver));
        let Some(taken) = session.threads.run(take).await? else { return Ok(Err(Failure::Lied)) };
        receiver = taken;
    }
    let path = session.files.checked_range(end);
    let keep = move || {
        fs::rename(&receiver.path, &path).map_err(Error::at(&path))?;
        Ok(Ok(Range { base, end, path }))
    };
    session.threads.run(keep).await
}
