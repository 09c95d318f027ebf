//! A writer's hold on a target, which is noted in the index and renewed from a thread of its own.
//!
//! The lease only decides who may try. Safety rests on the swap: each index replaces exactly the one that its writer has
//! read, and a writer that finds another holder there never writes again. So a wrong clock can cost a backup its turn,
//! but cannot damage one.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use colestore_engine::Params;
use colestore_engine::internal::params_difference;
use colestore_text::Escaped;
use parking_lot::Mutex;

use super::Settings;
use crate::error::{Error, Result};
use crate::jobs::Jobs;
use crate::layout::{Holder, Index, Serial};
use crate::objects::{INDEX, INDEX_COPY, StoredIndex, millis};
use crate::target::{OBJECTS, Target};

/// An index that is changed by others this often in a row is given up on.
const MAX_SWAPS: usize = 20;

/// Dropping it gives the target up, if that can be done at once.
pub(super) struct Lease {
    target: Target,
    held: Arc<Mutex<Held>>,
    renewing: Option<Jobs<()>>,
}

struct Held {
    stored: StoredIndex,
    holder: Holder,
    duration: Duration,
    renewed: Instant,
    /// Why the index may no longer be what `stored` says.
    failure: Option<Error>,
}

impl Lease {
    /// Takes the target, and makes its index if it has none. `accept` sees the index first, so that a source which is
    /// refused changes nothing.
    pub(super) fn acquire(
        target: &Target,
        params: Params,
        settings: &Settings,
        accept: impl Fn(&Index) -> Result<()>,
    ) -> Result<Self> {
        target.check_writable()?;
        target.create_dir()?;
        let holder = Holder { name: settings.name.clone(), session: fastrand::u32(..), renewals: 0, expires_at: 0 };
        for _ in 0..MAX_SWAPS {
            let found = wait_until_free(target, params, settings.lease)?;
            let mut index = found.as_ref().map_or_else(|| Index::new(params), |found| found.index.clone());
            accept(&index)?;
            let holder = Holder { expires_at: millis(SystemTime::now() + settings.lease), ..holder.clone() };
            index.holder = Some(holder.clone());
            index.settled = Serial(index.settled.0 + 1, 0);
            let stored = match target.swap_index(found.as_ref(), index)? {
                Some(stored) => stored,
                None => target.read_index()?,
            };
            if stored.index.holder.as_ref() == Some(&holder) {
                let version = stored.version.clone();
                let held = Held { stored, holder, duration: settings.lease, renewed: Instant::now(), failure: None };
                let lease = Self::start(target, held)?;
                return target.check_conditions(INDEX, &version).map(|()| lease);
            }
        }
        Err(keeps_changing(target))
    }

    fn start(target: &Target, held: Held) -> Result<Self> {
        let interval = held.duration / 3;
        let held = Arc::new(Mutex::new(held));
        let shared = held.clone();
        let renewing = Jobs::one(target, move |target| {
            loop {
                let since = shared.lock().renewed.elapsed();
                target.sleep(interval.saturating_sub(since))?;
                let mut held = shared.lock();
                if held.renewed.elapsed() >= interval {
                    held.update(target, |_| Ok(()))?;
                }
            }
        })?;
        Ok(Self { target: target.clone(), held, renewing: Some(renewing) })
    }

    /// The index as it was last read or written. Fails if the lease could not be renewed.
    pub(super) fn index(&self) -> Result<Index> {
        let held = self.held.lock();
        held.failure.clone().map_or_else(|| Ok(held.stored.index.clone()), Err)
    }

    /// Changes the index durably, and renews the lease. If a prune comes between, `change` is made again on its index.
    pub(super) fn update(&self, change: impl FnMut(&mut Index) -> Result<()>) -> Result<()> {
        self.held.lock().update(&self.target, change)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.renewing = None;
        let held = self.held.lock();
        let target = self.target.briefly();
        // The writer's uploads have ended, so all of this term is settled. If this fails, the lease runs out by itself.
        let release = |stored: &StoredIndex| {
            let settled = Serial(stored.index.settled.0, u32::MAX.into());
            target.swap_index(Some(stored), Index { holder: None, settled, ..stored.index.clone() })
        };
        if let Ok(None) = release(&held.stored)
            && let Ok(current) = target.read_index()
            && current.index.holder.as_ref().is_some_and(|holder| holder.session == held.holder.session)
        {
            let _ = release(&current);
        }
    }
}

impl Held {
    fn update(&mut self, target: &Target, change: impl FnMut(&mut Index) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = self.swap(target, change).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn swap(&mut self, target: &Target, mut change: impl FnMut(&mut Index) -> Result<()>) -> Result<()> {
        for _ in 0..MAX_SWAPS {
            let mut index = self.stored.index.clone();
            change(&mut index)?;
            let earlier = index.holder.take();
            self.holder.renewals += 1;
            self.holder.expires_at = millis(SystemTime::now() + self.duration);
            self.renewed = Instant::now();
            index.holder = Some(self.holder.clone());
            let current = match target.swap_index(Some(&self.stored), index)? {
                Some(stored) => stored,
                None => target.read_index()?,
            };
            // A swap whose reply was lost looks refused, but has left this very renewal in the index.
            let is_swapped = current.index.holder.as_ref() == Some(&self.holder);
            if !is_swapped && current.index.holder != earlier {
                let name = current.index.holder.map_or(current.index.source, |holder| holder.name);
                return Err(Error::InUse(format!("{} has taken over {target}", Escaped(&name))));
            }
            self.stored = current;
            if is_swapped {
                return Ok(());
            }
        }
        Err(keeps_changing(target))
    }
}

fn keeps_changing(target: &Target) -> Error {
    Error::Unavailable(format!("the index of {target} keeps changing; try again"))
}

/// Returns the index once nobody holds it. A holder that is alive renews its lease meanwhile, which is an error.
fn wait_until_free(target: &Target, params: Params, longest: Duration) -> Result<Option<StoredIndex>> {
    let start = Instant::now();
    let mut first_seen = None;
    loop {
        let Some(stored) = find_index_or_nothing(target)? else { return Ok(None) };
        if let Some(difference) = params_difference(&stored.index.params, &params) {
            let source = Escaped(&stored.index.source);
            return Err(Error::OtherChain(format!(
                "{target} holds the backups of another chain, from {source}: {difference}; choose another target"
            )));
        }
        let Some(holder) = &stored.index.holder else { return Ok(Some(stored)) };
        let name = Escaped(&holder.name);
        if first_seen.as_ref().is_some_and(|seen| seen != holder) {
            return Err(Error::InUse(format!(
                "{name} is writing backups to {target}; stop it, or choose another target"
            )));
        }
        if holder.expires_at <= millis(SystemTime::now()) || start.elapsed() >= longest {
            return Ok(Some(stored));
        }
        if first_seen.replace(holder.clone()).is_none() {
            target.note(format_args!("waiting up to {longest:.0?} to see whether {name} still writes to {target}"));
        }
        target.sleep(longest / 30)?;
    }
}

/// Gives `None` only for a target that is empty.
fn find_index_or_nothing(target: &Target) -> Result<Option<StoredIndex>> {
    if let Some(stored) = target.find_index()? {
        return Ok(Some(stored));
    }
    let Some(name) = target.any_file()? else { return Ok(None) };
    // Another writer may have made the index just now.
    match target.find_index()? {
        Some(stored) => Ok(Some(stored)),
        None if name == INDEX_COPY || name.split('/').next() == Some(OBJECTS) => {
            Err(target.damaged_index("it is missing"))
        }
        None => {
            Err(Error::invalid(format_args!("{target} holds other files, such as {name:?}; choose an empty target")))
        }
    }
}
