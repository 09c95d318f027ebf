//! Raises the floor to a height that the caller names, for a consensus engine that decides when history may go.

use crate::reorg::Tip;
use crate::state::State;
use crate::store::Store;
use crate::{Error, Height, Result};

impl Store {
    /// Gives up the history below `height`, durably, and returns the lowest readable height. That never falls.
    ///
    /// Unlike a [retention](Self::set_retention), this floor stays where it is as blocks come. The call writes only the
    /// manifest, and merges free the space as they go.
    pub fn prune_below(&self, height: Height) -> Result<Option<Height>> {
        let shared = &*self.shared;
        let mut writer = shared.writer()?;
        let old = shared.tip.load_full();
        if Some(height) > old.state.height() {
            return Err(Error::NotCommitted { height, tip: old.state.height() });
        }
        if height > old.state.floor {
            let mut state = State::clone(&old.state);
            state.floor = height;
            let tip = Tip::trimmed(state, old.intervals.clone(), old.settings, old.log);
            drop(old);
            shared.publish_with_manifest(&mut writer, tip)?;
        }
        Ok(self.snapshot().lowest_read())
    }
}
