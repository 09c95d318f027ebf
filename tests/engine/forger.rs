//! Alters the structure of a snapshot file at random, as a peer could that knows the format and the whole chain.

use colestore::{Digest, Height};
use fastrand::Rng;

use crate::common::chain::pick;
use crate::common::model::Model;
use crate::common::model::hash::{Domain, Entry, encode_params, hash};
use crate::common::snapshot_file::run::{Item, Leaf, Record, Run, Value};
use crate::common::snapshot_file::{Event, METADATA_TABLES, SnapshotFile};

pub struct Forger<'a> {
    pub rng: &'a mut Rng,
    pub model: &'a Model,
    /// Honest snapshots of the same block, pruned to other floors. Their parts have true hashes.
    pub donors: &'a [SnapshotFile],
}

impl Forger<'_> {
    /// Makes one change, and names it. Gives `None` if the file has no part of the kind that was drawn.
    pub fn alter(&mut self, file: &mut SnapshotFile) -> Option<&'static str> {
        if file.eras.is_some() && self.rng.u8(..4) == 0 {
            return self.alter_eras(file);
        }
        match self.rng.u8(..13) {
            12 => Some(self.add_metadata(file)),
            0 | 1 => Some(self.alter_head(file)),
            2 | 3 => self.alter_blocks(&mut file.sections),
            4 => {
                self.rearrange(&mut file.runs)?;
                file.base.resize(if file.eras.is_some() { 0 } else { file.runs.len() }, 1);
                Some("runs rearranged")
            }
            choice => {
                let at = self.index(&file.runs)?;
                let donor = &self.donors[self.rng.usize(..self.donors.len())];
                let donor = donor
                    .runs
                    .iter()
                    .find(|run| (run.level, &run.seals) == (file.runs[at].level, &file.runs[at].seals));
                match choice {
                    5 | 6 => self.alter_description(&mut file.runs[at]),
                    7..=9 => self.alter_table(&mut file.runs, at),
                    10 => self.alter_leaves(&mut file.runs[at]),
                    _ => self.transplant(&mut file.runs[at], donor?),
                }
            }
        }
    }

    fn alter_head(&mut self, file: &mut SnapshotFile) -> &'static str {
        match self.rng.u8(..8) {
            0 => file.retention = pick(self.rng, &[0, 1, 5, u64::MAX]),
            1 => file.window = pick(self.rng, &[0, 1, 50, u64::MAX]),
            2 => file.floor = self.other_height(file.floor),
            3 => file.seals = self.nudged(file.seals),
            4 => file.first = vec![self.other_height(self.model.first_height().unwrap()); self.rng.usize(..3)],
            5 => {
                let at = self.rng.usize(..file.params.len());
                file.params[at] ^= 1 << self.rng.u8(..3);
            }
            6 => file.extensions.push((self.rng.u64(..4), vec![1; self.rng.usize(..20)])),
            _ => {
                for number in [&mut file.seed, &mut file.salt, &mut file.log_start, &mut file.log_end] {
                    *number = self.rng.u64(..100);
                }
                file.base.fill(7);
                file.others.push(1);
            }
        }
        "a field of the head"
    }

    fn alter_eras(&mut self, file: &mut SnapshotFile) -> Option<&'static str> {
        let eras = file.eras.as_mut()?;
        let section = self.index(&eras.sections)?;
        let run = self.index(&file.runs).and_then(|at| file.runs[at].in_era.as_mut());
        let number = match self.rng.u8(..13) {
            0 | 1 => &mut eras.plan[self.rng.usize(..5)],
            2 => &mut eras.ended,
            3 => &mut eras.waiting.first_mut()?.0[self.rng.usize(..3)],
            4 => &mut eras.sections[section].groups,
            5 => &mut run?.first_group,
            6 => &mut run?.leaf_bytes,
            7 => &mut run?.sizes.last_mut()?[self.rng.usize(..2)],
            8 => {
                let hashes = [
                    eras.peaks.first_mut(),
                    Some(&mut eras.sections[section].directory_root),
                    run.map(|run| &mut run.root),
                ];
                hashes.into_iter().nth(self.rng.usize(..3))??[0] ^= 1;
                return Some("a hash of the eras");
            }
            9 => return self.rearrange(&mut eras.sections).map(|()| "eras rearranged"),
            10 => return eras.waiting.pop().map(|_| "no waiting group"),
            _ => {
                // These start at another era, with true peaks, but the floor stays.
                let donor = &self.donors[self.rng.usize(..self.donors.len())];
                *file = SnapshotFile { floor: file.floor, retention: file.retention, ..donor.clone() };
                return Some("the eras of another floor");
            }
        };
        *number = self.nudged(*number);
        Some("a number of the eras")
    }

    fn add_metadata(&mut self, file: &mut SnapshotFile) -> &'static str {
        let tip = self.model.height().unwrap();
        let mut heights: Vec<Height> = (0..self.rng.usize(1..6)).map(|_| self.other_height(tip)).collect();
        if self.rng.u8(..4) > 0 {
            heights.sort_unstable();
        }
        let rows = heights.into_iter().map(|height| (height, vec![1; pick(self.rng, &[0, 1, 1, 1, 1, 256, 256, 257])]));
        file.metadata.get_or_insert_default().push(rows.collect());
        file.extensions.push((METADATA_TABLES, Vec::new()));
        "rows of metadata"
    }

    fn alter_description(&mut self, run: &mut Run) -> Option<&'static str> {
        let last = *run.seals.last()?;
        match self.rng.u8(..10) {
            0 => run.level = self.nudged(run.level.into()) as u8,
            1 => run.index = self.nudged(run.index),
            2 => run.first = self.other_height(run.first),
            3 => {
                run.floor =
                    pick(self.rng, &[0, 1, run.first, run.first.saturating_add(1), last, last.saturating_add(1)])
            }
            4 => run.floor = self.other_height(run.floor),
            5 => run.parent = self.some_digest(),
            6 => run.leaf_count = self.nudged(run.leaf_count),
            7 => run.digest = self.some_digest(),
            _ => {
                let at = self.index(&run.seals)?;
                run.seals[at] = self.nudged(run.seals[at]);
                // A pruned run's seals cannot be checked, so the run may pass itself off as one.
                if self.rng.bool() {
                    run.first = run.first.saturating_add(self.rng.u64(..2));
                    run.floor = run.first.saturating_add(self.rng.u64(..2));
                }
            }
        }
        Some("a field of a run")
    }

    fn alter_table(&mut self, runs: &mut [Run], at: usize) -> Option<&'static str> {
        let (before, rest) = runs.split_at_mut(at);
        let (run, after) = rest.split_first_mut()?;
        let record = self.index(&run.table)?;
        match self.rng.u8(..10) {
            0 => self.rearrange(&mut run.table)?,
            1 => run.table[record].height = self.nudged(run.table[record].height),
            2 | 8 => run.table[record].summary = self.rng.bool().then_some([self.rng.u8(..); 64]),
            3 => run.table[record].metadata = vec![1; self.rng.usize(..2)],
            4 => run.parent = run.table.drain(..=record).next_back()?.digest,
            5 => {
                let older = before.last()?;
                run.table.insert(0, older.table.last()?.clone());
                run.parent = older.table.iter().nth_back(1).map_or(older.parent, |record| record.digest);
            }
            _ => {
                let height = self.other_height(run.table[record].height);
                let place = run.table.partition_point(|record| record.height < height);
                let digest = run.table[..place].last().map_or(run.parent, |record| record.digest);
                run.table.insert(place, Record::empty_block(height, digest, &vec![1; self.rng.usize(..3)]));
            }
        }
        if self.rng.bool() {
            return Some("a block table");
        }
        // The table agrees with itself again, and the next run may say that it is pruned to hide the break.
        run.digest = run.parent;
        for record in &mut run.table {
            run.digest = digest_after(self.model, run.digest, record);
            record.digest = run.digest;
        }
        if let Some(next) = after.first_mut().filter(|next| next.floor == 0 && self.rng.u8(..4) > 0) {
            next.floor = next.first.saturating_add(self.rng.u64(..4));
        }
        Some("a block table, with new digests")
    }

    fn alter_leaves(&mut self, run: &mut Run) -> Option<&'static str> {
        let at = self.index(&run.leaves)?;
        // Most of the structure is in the longest history.
        let items = |leaf: &Leaf| leaf.history.as_ref().map_or(0, |(_, items)| items.len());
        let longest = (0..run.leaves.len()).max_by_key(|&at| items(&run.leaves[at]))?;
        match self.rng.u8(..8) {
            0 => {
                self.rearrange(&mut run.leaves)?;
                run.leaf_count = run.leaves.len() as u64;
            }
            1 => run.leaves[at].height = self.nudged(run.leaves[at].height),
            2 => run.leaves[at].value = Value::Inline(vec![self.rng.u8(..)]),
            3 => run.leaves[longest].history = None,
            _ => {
                let Leaf { key, history, .. } = &mut run.leaves[longest];
                let (root, items) = history.as_mut()?;
                match self.rng.u8(..5) {
                    0 => *items = vec![Item::Pruned(*root)],
                    _ => self.alter_items(key, items)?,
                }
            }
        }
        Some("a leaf")
    }

    fn alter_items(&mut self, key: &[u8], items: &mut Vec<Item>) -> Option<()> {
        let at = if self.rng.bool() { self.index(items)? } else { 0 };
        match (self.rng.u8(..5), items.get_mut(at)?) {
            (0, _) => self.rearrange(items)?,
            (1, Item::Version(height, _) | Item::Stored { last: height, .. }) => *height = self.nudged(*height),
            (2, Item::Stored { subtree, .. }) => items[at] = Item::Pruned(*subtree),
            (3, Item::Stored { items: inner, .. }) => {
                let inner = std::mem::take(inner);
                items.splice(at..=at, inner);
            }
            (_, Item::Stored { items: inner, .. }) => self.alter_items(key, inner)?,
            (_, Item::Pruned(subtree)) => subtree[self.rng.usize(..2)] ^= 1,
            (choice, Item::Version(height, value)) => {
                let bytes = match &*value {
                    Value::Deleted => None,
                    Value::Inline(bytes) | Value::Apart { bytes, .. } => Some(&bytes[..]),
                };
                let entry = Entry::new(&self.model.params(), key, *height, bytes);
                let subtree = [&[0, entry.rank][..], &entry.hash].concat().try_into().unwrap();
                let alone = vec![Item::Version(*height, value.clone())];
                items[at] = match choice {
                    2 => Item::Stored { first: *height, last: *height, subtree, items: alone },
                    _ => Item::Pruned(subtree),
                };
            }
        }
        Some(())
    }

    fn transplant(&mut self, run: &mut Run, donor: &Run) -> Option<&'static str> {
        match self.rng.u8(..4) {
            0 => run.leaves = donor.leaves.clone(),
            1 => *run = Run { leaves: run.leaves.clone(), ..donor.clone() },
            2 => *run = Run { floor: run.floor, ..donor.clone() },
            _ => *run = donor.clone(),
        }
        Some("parts of a run with another floor")
    }

    fn alter_blocks(&mut self, sections: &mut Vec<Vec<Event>>) -> Option<&'static str> {
        let section = self.index(sections)?;
        let at = self.index(&sections[section])?;
        let events = &mut sections[section];
        let height = self.other_height(*events[at].height());
        match (self.rng.u8(..10), &mut events[at]) {
            (0, _) => self.rearrange(events)?,
            (1, _) => self.rearrange(sections)?,
            (2, event) => *event.height() = height,
            (3, _) => events.insert(at, Event::Rewind(height)),
            (4, _) => events.insert(at, Event::empty_block(height, b"added")),
            (5, _) => events.push(Event::empty_block(height, b"")),
            (6, _) => {
                let rest = events.split_off(at);
                sections.insert(section + 1, rest);
            }
            (7, Event::Block { count, bytes, .. }) => {
                let number = if self.rng.bool() { count } else { bytes };
                *number = self.nudged(*number);
            }
            (8, Event::Block { data, .. }) => *data.last_mut()? ^= 1,
            (_, Event::Block { metadata, .. }) => *metadata = vec![1; self.rng.usize(..2)],
            (_, Event::Summary(_, summary)) => summary[self.rng.usize(..64)] ^= 1,
            (_, Event::Rewind(_)) => return None,
        }
        Some("the blocks")
    }

    /// Drops, repeats or moves one member.
    fn rearrange<T: Clone>(&mut self, list: &mut Vec<T>) -> Option<()> {
        let from = self.index(list)?;
        let member = if self.rng.u8(..3) == 0 { list[from].clone() } else { list.remove(from) };
        if self.rng.bool() {
            let anywhere = self.rng.usize(..=list.len());
            list.insert(pick(self.rng, &[anywhere, list.len().min(from + 1)]), member);
        }
        Some(())
    }

    fn index<T>(&mut self, list: &[T]) -> Option<usize> {
        self.rng.choice(0..list.len())
    }

    fn nudged(&mut self, number: u64) -> u64 {
        number.wrapping_add_signed(pick(self.rng, &[-3, -2, -1, -1, 1, 1, 2]))
    }

    /// A height near this one, or anywhere in or next to the chain.
    fn other_height(&mut self, height: Height) -> Height {
        let lowest = self.model.first_height().unwrap().saturating_sub(2);
        let anywhere = self.rng.u64(lowest..=self.model.height().unwrap() + 2);
        if self.rng.bool() { anywhere } else { self.nudged(height) }
    }

    fn some_digest(&mut self) -> Digest {
        self.model.digest_at(self.rng.u64(self.model.first_height().unwrap()..=self.model.height().unwrap()))
    }
}

/// The digest that a record must have if it follows a block with the digest `parent`.
pub fn digest_after(model: &Model, parent: Digest, record: &Record) -> Digest {
    let Some(summary) = record.summary else { return parent };
    let params = model.params();
    let lineage = hash(&params, Domain::Lineage, &[&parent.0, &record.height.to_le_bytes(), &summary[..32]]);
    let domain = if params.eras.is_some() { Domain::Compact } else { Domain::Digest };
    Digest(hash(&params, domain, &[&encode_params(&params), &lineage, &summary[32..]]))
}
