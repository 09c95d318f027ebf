//! Builds an empty follower's first store from a backup, which spares its leader a snapshot.
//!
//! The backup is trusted for nothing: the store must reach `follow.digest`, or else a digest that the leader states.
//! The restore works in a subdirectory that outlasts a kill, so the next start fetches nothing again.

use std::fs;
use std::iter::successors;
use std::path::Path;

use colestore_backup::{self as backup, Environment, Event, Listing, Target};
use colestore_engine::internal::{MANIFEST_NAME, params_difference};
use colestore_engine::{Cancellation, Digest, Error, Height, Options, RestoreTarget, Result, Status};
use colestore_text::Escaped;

use super::{Incoming, Restored, Wanted, blocking, choose_block, install};
use crate::follow::interruption::Interruption;
use crate::follow::leader::Leader;

/// The backups that a follower starts from.
#[derive(Clone)]
pub(in crate::follow) struct Bootstrap(Target);

impl Bootstrap {
    /// Checks the location and the keys, but contacts nothing.
    pub fn new(location: &Path) -> Result<Self> {
        let target = Target::new(location, &Environment::of_process());
        let target = target.map_err(|error| Error::InvalidInput(format!("cannot bootstrap: {error}")))?;
        Ok(Self(target.observer(|event| match event {
            Event::Retrying(cause) => {
                tracing::warn!("a fetch from the backups failed, and will go on: {}", Escaped(cause))
            }
            Event::Note(message) => tracing::info!("bootstrap: {}", Escaped(message)),
            Event::Progress { .. } => {}
        })))
    }

    /// The block to restore. Returns `None` if the leader has pruned the blocks that would have to follow it.
    pub(super) async fn choose_block(
        &self,
        leader: &Leader,
        status: &Status,
        trusted: Option<Digest>,
        cancellation: &Cancellation,
    ) -> Result<Option<Wanted>, Interruption> {
        let backups = Self(self.0.clone().cancellation(cancellation));
        let target = &self.0;
        let listing = backups.ask(backup::list).await?;
        if let Some(difference) = params_difference(&status.params, &listing.params) {
            return Err(self.other_chain(&listing, &format!("their parameters differ: {difference}")));
        }
        let Some((newest, _)) = listing.newest else {
            return Err(Interruption::Retry(format!("{target} holds no complete backup yet")));
        };
        let lowest = status.lowest_read.unwrap_or(0);
        if newest < lowest {
            tracing::warn!(
                "the backups in {target} end at block {newest}, and the leader has pruned those below {lowest}, so this \
                 follower starts from the leader's snapshot"
            );
            return Ok(None);
        }
        let wanted = match trusted {
            Some(digest) => backups.find_trusted(leader, status, digest, newest).await?,
            None => backups.find_shared(leader, status, &listing).await?,
        };
        tracing::info!(%target, height = wanted.height, digest = %wanted.digest, "restoring a backup");
        Ok(Some(wanted))
    }

    /// The block with this digest. A recent one may not be in the backups yet, and an old one is found only there.
    async fn find_trusted(
        &self,
        leader: &Leader,
        status: &Status,
        digest: Digest,
        newest: Height,
    ) -> Result<Wanted, Interruption> {
        match choose_block(leader, status, Some(digest)).await {
            Ok(Some(Wanted { height, .. })) if height > newest => Err(Interruption::Retry(format!(
                "waiting for the backups in {} to reach block {height}, which has the trusted digest",
                self.0
            ))),
            Err(interruption @ Interruption::Retry(_)) => Err(interruption),
            Ok(Some(wanted)) => Ok(wanted),
            _ => Ok(Wanted { height: self.ask(move |target| backup::find(target, digest)).await?, digest }),
        }
    }

    /// A new block that both the backups and the leader have. The backups may end on a fork that the leader has left.
    async fn find_shared(&self, leader: &Leader, status: &Status, listing: &Listing) -> Result<Wanted, Interruption> {
        let lowest = status.lowest_read.unwrap_or(0);
        let highest = status.height.unwrap_or(0);
        let mut has_differed = false;
        for covered in listing.covered.iter().rev() {
            let first = lowest.max(*covered.start());
            let last = highest.min(*covered.end());
            let Some(deepest) = last.checked_sub(first) else { continue };
            let deeper = |depth: &u64| (*depth < deepest).then(|| depth.saturating_mul(2).clamp(1, deepest));
            for height in successors(Some(0), deeper).map(|depth| last - depth) {
                let Some(digest) = leader.digest_at(height).await? else { continue };
                if self.ask(move |target| backup::digest_at(target, height)).await? == Some(digest) {
                    return Ok(Wanted { height, digest });
                }
                has_differed = true;
            }
        }
        Err(match has_differed {
            true => self.other_chain(listing, "they share no block"),
            false => Interruption::Retry(format!("the leader has none of the heights that {} covers", self.0)),
        })
    }

    fn other_chain(&self, listing: &Listing, cause: &str) -> Interruption {
        let source = &listing.source;
        Interruption::Stop(format!("the backups in {}, from {source}, are not of the leader's chain: {cause}", self.0))
    }

    /// Makes a store whose newest block is `wanted`, and moves it to `incoming`.
    pub(super) async fn restore(
        &self,
        options: Options,
        incoming: Incoming,
        wanted: Wanted,
        cancellation: Cancellation,
    ) -> Result<Restored, Interruption> {
        self.ask(move |target| {
            // A whole store there is of an attempt that was killed just before the move, and may be of another block.
            if incoming.dir.route().join(install::BOOTSTRAP).join(MANIFEST_NAME).exists() {
                install::remove_bootstrap(&incoming.dir)?;
            }
            let work = install::keep_bootstrap(&incoming.dir)?;
            let trusted = RestoreTarget::new(wanted.digest).height(wanted.height).cancellation(&cancellation);
            drop(backup::restore(target, &options, &work, &trusted)?);
            fs::rename(&work, &incoming.path).map_err(|error| Error::io("rename", &work, error))?;
            Ok(Restored { store: options.open(&incoming.path)?, incoming })
        })
        .await
    }

    async fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Target) -> backup::Result<T> + Send + 'static,
    ) -> Result<T, Interruption> {
        let target = self.0.clone();
        blocking(move || call(&target)).await?.map_err(|error| match error {
            backup::Error::Store(error) => error.into(),
            backup::Error::Rejected(_) | backup::Error::NewerFormat { .. } => Interruption::Stop(error.to_string()),
            // An object that is missing may only have been pruned meanwhile.
            _ => Interruption::Retry(error.to_string()),
        })
    }
}
