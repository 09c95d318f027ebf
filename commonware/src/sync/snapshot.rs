//! Chooses a peer's snapshot, and downloads it.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};

use commonware_cryptography::PublicKey;
use commonware_macros::select;
use commonware_runtime::Clock;
use futures::stream::{FuturesOrdered, FuturesUnordered, StreamExt};
use rand::Rng;
use rand::seq::SliceRandom;

use super::Session;
use super::files::Offer;
use crate::p2p::wire::{Answer, Question, Refusal};
use crate::p2p::{Failure, MAX_PIECES_AHEAD};
use crate::{Error, Result, Target};

/// How many peers are asked for an offer at once.
const OFFERS: usize = 4;

/// The peers that were passed over are asked again once the others have made no offer this many times.
const ROUNDS_WITHOUT_OFFER: u32 = 8;

/// What the search for a snapshot remembers from one attempt to the next.
pub(super) struct Chooser<P> {
    passed_over: BTreeSet<P>,
    rounds_without_offer: u32,
}

impl<P: PublicKey> Chooser<P> {
    pub(super) fn new() -> Self {
        Self { passed_over: BTreeSet::new(), rounds_without_offer: 0 }
    }

    pub(super) fn pass_over(&mut self, peer: P) {
        self.passed_over.insert(peer);
    }

    /// Asks a few peers for a snapshot at `target`, and takes the smallest that is offered.
    ///
    /// A false snapshot shows only at its end. So a liar that is chosen wastes no more than a true snapshot takes.
    pub(super) async fn choose<E: Clock>(
        &mut self,
        session: &Session<E, P>,
        rng: &mut impl Rng,
        target: Target,
    ) -> Result<Option<Offer<P>>> {
        let mut peers = session.peers.list()?;
        peers.retain(|peer| !self.passed_over.contains(peer));
        peers.shuffle(rng);
        let ask = |peer| ask_for_offer(session, peer, target);
        let mut answers: FuturesUnordered<_> = peers.into_iter().take(OFFERS).map(ask).collect();

        // The target ages meanwhile, so the slower peers get little time once there is an offer.
        let mut smallest: Option<Offer<P>> = None;
        let mut deadline = session.peers.clock.current() + session.peers.fetch_timeout() * 2;
        loop {
            let answer = select! {
                answer = answers.next() => answer,
                () = session.peers.clock.sleep_until(deadline) => None,
            };
            let Some(answer) = answer else { break };
            let Some(offer) = answer else { continue };
            deadline = deadline.min(session.peers.clock.current() + session.peers.fetch_timeout() / 8);
            smallest = smallest.filter(|smallest| smallest.bytes <= offer.bytes).or(Some(offer));
        }

        self.rounds_without_offer = if smallest.is_some() { 0 } else { self.rounds_without_offer + 1 };
        if self.rounds_without_offer >= ROUNDS_WITHOUT_OFFER {
            tracing::warn!(%target, "no peer offers a snapshot yet");
            *self = Self::new();
        }
        Ok(smallest)
    }
}

async fn ask_for_offer<E: Clock, P: PublicKey>(session: &Session<E, P>, peer: P, target: Target) -> Option<Offer<P>> {
    match session.peers.ask(&peer, Question::Offer(target)).await {
        Ok(Answer::Offer { bytes, .. }) if bytes > session.peers.limits().max_snapshot_bytes => {
            tracing::warn!(?peer, bytes, "a peer's snapshot is larger than `max_snapshot_bytes`");
        }
        Ok(Answer::Offer { id, bytes }) => return Some(Offer { peer, id, bytes, target }),
        Ok(_) => session.peers.blame(&peer, Failure::Lied),
        Err(failure) => session.peers.blame(&peer, failure),
    }
    None
}

/// Fetches what the snapshot's file still lacks.
pub(super) async fn download<E: Clock, P: PublicKey>(
    session: &Session<E, P>,
    offer: &Offer<P>,
) -> Result<Result<(), Failure>> {
    let path = session.files.snapshot();
    let opening = path.clone();
    let open = move || {
        let file = OpenOptions::new().append(true).create(true).open(opening)?;
        Ok((file.metadata()?.len(), file))
    };
    let (start, mut file) = session.threads.run(open).await.map_err(Error::at(&path))?;

    let piece_bytes = session.peers.limits().piece_bytes.get();
    let clock = &session.peers.clock;
    let fetch = |offset: u64| async move {
        let started = clock.current();
        let len = (offer.bytes - offset).min(piece_bytes.into()) as u32;
        let piece = session.peers.ask_for_piece(&offer.peer, Question::Snapshot { id: offer.id, offset, len }).await?;
        let waited = clock.current().duration_since(started).unwrap_or_default();
        if piece.len() == len as usize { Ok((piece, waited)) } else { Err(Failure::Lied) }
    };
    let mut offsets = (start..offer.bytes).step_by(piece_bytes as usize);
    let mut pieces = FuturesOrdered::new();
    let mut window = 1usize;
    loop {
        pieces.extend(offsets.by_ref().take(window.saturating_sub(pieces.len())).map(fetch));
        let (piece, waited) = match pieces.next().await {
            Some(Ok(fetched)) => fetched,
            Some(Err(failure)) => return Ok(Err(failure)),
            None => return Ok(Ok(())),
        };
        // The resolver throws away an answer that comes late. So ask for fewer pieces at once when they queue up.
        window = match waited < session.peers.fetch_timeout() / 2 {
            true => (window + 1).min(session.requests).min(MAX_PIECES_AHEAD),
            false => window.div_ceil(2),
        };
        file = match session.threads.run(move || file.write_all(&piece).map(|()| file)).await {
            Ok(file) => file,
            // Another peer may have a smaller snapshot, or this one may have lied about its length.
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                tracing::error!(%error, bytes = offer.bytes, "the disk has no room for a peer's snapshot");
                return Ok(Err(Failure::Refused(Refusal::Later)));
            }
            Err(error) => return Err(Error::at(&path)(error)),
        };
    }
}
