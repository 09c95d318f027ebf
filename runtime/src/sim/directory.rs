//! A simulated directory. Unsynced changes survive a power loss in any combination, except that the changes to one
//! name keep their order.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::state::NodeId;

pub(super) type Names = BTreeMap<Arc<str>, NodeId>;

#[derive(Clone, Default)]
pub(super) struct Directory {
    pub(super) visible: Names,
    durable: Names,
    unsynced: Vec<Change>,
}

/// A creation, a removal or, with both parts, an atomic rename.
#[derive(Clone)]
struct Change {
    unlink: Option<Arc<str>>,
    link: Option<(Arc<str>, NodeId)>,
}

impl Change {
    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.unlink {
            names.remove(name);
        }
        names.extend(self.link.clone());
    }

    fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.unlink.iter().chain(self.link.iter().map(|(name, _)| name))
    }
}

impl Directory {
    pub(super) fn change(&mut self, unlink: Option<&str>, link: Option<(&str, NodeId)>) {
        let change = Change { unlink: unlink.map(Arc::from), link: link.map(|(name, id)| (name.into(), id)) };
        change.apply(&mut self.visible);
        self.unsynced.push(change);
    }

    /// Returns whether there was anything to sync.
    pub(super) fn sync(&mut self) -> bool {
        let changed = !self.unsynced.is_empty();
        self.unsynced.drain(..).for_each(|change| change.apply(&mut self.durable));
        changed
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        if self.unsynced.is_empty() {
            return;
        }
        let style = rng.u8(..5);
        let cut = rng.usize(..self.unsynced.len());
        // Once a change to a name is lost, so are all later changes to that name.
        let mut lost_names = Vec::new();
        for (order, change) in self.unsynced.drain(..).enumerate() {
            let survives = [false, true, order < cut, order != cut, rng.bool()][usize::from(style)];
            if survives && !change.names().any(|name| lost_names.contains(name)) {
                change.apply(&mut self.durable);
            } else {
                lost_names.extend(change.names().cloned());
            }
        }
        self.visible.clone_from(&self.durable);
    }

    /// Every node that has a name here, or could have one after a power loss.
    pub(super) fn reachable(&self) -> impl Iterator<Item = NodeId> {
        let linked = self.unsynced.iter().filter_map(|change| change.link.as_ref().map(|&(_, id)| id));
        self.durable.values().copied().chain(linked)
    }
}
