//! Opens or creates the store that a server's settings name, and writes the first line of the log.

use std::sync::Arc;

use colestore_engine::{Error, Options, Result, Store};
use colestore_text::Escaped;

use super::demo;
use crate::config::Settings;
use crate::follow;
use crate::follow::StoreDir;

/// The name of the log event that gives the version, the directory, the height and the digest.
pub const OPENED_EVENT: &str = "opened";

/// Opens a follower's store in the directory that is `held`. The first call takes hold of the directory.
pub(super) fn open_followers_store(settings: &Settings, held: &mut Option<Arc<StoreDir>>) -> Result<Store> {
    let name = settings.store.dir();
    if held.is_none() && name.is_dir() {
        *held = Some(Arc::new(StoreDir::open(name)?));
    }
    held.iter().try_for_each(|dir| dir.check_in_place())?;
    let store = open_store(settings)?;
    match held {
        Some(dir) => dir.check_in_place()?,
        None => *held = Some(Arc::new(StoreDir::open(name)?)),
    }
    Ok(store)
}

pub(super) fn open_store(settings: &Settings) -> Result<Store> {
    let dir = settings.store.dir();
    let options = settings.store.log_dir.iter().fold(settings.store_options(), Options::log_dir);
    // A follower that has installed a snapshot finds the log of its earlier store there.
    let options = options.replaces_log(settings.follow.url.is_some());
    if settings.demo {
        demo::check_store(dir)?;
    }
    if !settings.store.read_only {
        follow::recover_directory(dir)?;
    }
    let mut is_new = false;
    // Opening may shorten the retention, so a store that contradicts the settings is refused first.
    let agreed = options.stored_params(dir).and_then(|params| settings.consensus.check(&params, "the store"));
    let store = match agreed.and_then(|()| options.open(dir)) {
        Err(Error::NoStore { .. }) if !settings.store.read_only => {
            is_new = true;
            options.params(settings.consensus.for_new_store()?).open_or_create(dir)
        }
        opened => opened,
    }?;

    let newest = store.snapshot();
    let dir = std::path::absolute(dir).unwrap_or_else(|_| dir.to_owned()).display().to_string();
    tracing::info!(
        name: OPENED_EVENT,
        version = %env!("CARGO_PKG_VERSION"),
        dir = %Escaped(&dir),
        height = %newest.height().map_or_else(|| "none".to_owned(), |height| height.to_string()),
        digest = %newest.digest(),
        "opened the store"
    );
    // The demo and a follower are meant to start from nothing.
    if is_new && !settings.demo && settings.follow.url.is_none() {
        tracing::warn!("created a new store, because {} held none; if it should have, check the path", Escaped(&dir));
    }
    Ok(store)
}
