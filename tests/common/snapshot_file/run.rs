//! One run of a snapshot file, with its leaves, their versions and its block table.

use std::collections::BTreeSet;

use colestore::{Digest, Height};
use colestore_runtime::PAYLOAD;

use super::Summary;
use super::bytes::{Input, Output};

type Subtree = [u8; 34];

#[derive(Clone)]
pub struct Run {
    pub level: u8,
    pub digest: Digest,
    pub index: u64,
    pub first: Height,
    pub floor: Height,
    pub leaf_count: u64,
    pub seals: Vec<Height>,
    /// The digest before the table's first record.
    pub parent: Digest,
    pub table: Vec<Record>,
    /// `None` under `classic`.
    pub in_era: Option<InEra>,
    pub leaves: Vec<Leaf>,
    /// Pages that the version file is said to have beyond its own.
    pub extra_pages: u64,
    /// Whether all leaves point to the first one's history and value, which are then written once.
    pub shares_bytes: bool,
    /// Whether every eighth key of a page is written whole, as it must be.
    pub has_whole_keys: bool,
    /// The first key of each page. A page that ends a part of the run need not be full.
    pub page_starts: BTreeSet<Vec<u8>>,
}

/// What only a run of a `compact` store states.
#[derive(Clone)]
pub struct InEra {
    pub first_group: u64,
    pub leaf_bytes: u64,
    /// Each group's entries and bytes.
    pub sizes: Vec<[u64; 2]>,
    pub root: [u8; 32],
}

#[derive(Clone)]
pub struct Record {
    pub height: Height,
    pub digest: Digest,
    pub summary: Option<Summary>,
    pub metadata: Vec<u8>,
}

#[derive(Clone)]
pub struct Leaf {
    pub key: Vec<u8>,
    pub height: Height,
    pub value: Value,
    pub history: Option<(Subtree, Vec<Item>)>,
}

#[derive(Clone)]
pub enum Value {
    Deleted,
    Inline(Vec<u8>),
    Apart { bytes: Vec<u8>, hash: [u8; 32] },
}

#[derive(Clone)]
pub enum Item {
    Version(Height, Value),
    Pruned(Subtree),
    Stored { first: Height, last: Height, subtree: Subtree, items: Vec<Item> },
}

impl Run {
    pub(super) fn parse(input: &mut Input<'_>) -> Self {
        let mut meta = input.section();
        let [level] = meta.array();
        let digest = Digest(meta.array());
        let [index, first, floor, leaf_count, state_pages, version_pages] = [(); 6].map(|()| meta.var());
        let seals = meta.list(Input::var);
        let parent = Digest(meta.array());
        let pieces = meta.list(|meta| [(); 3].map(|()| meta.var()));
        let in_era = (!meta.0.is_empty()).then(|| InEra {
            first_group: meta.var(),
            leaf_bytes: meta.var(),
            sizes: meta.list(|meta| [meta.var(), meta.var()]),
            root: meta.array(),
        });
        let state = input.take((state_pages - 1) * PAYLOAD as u64);
        let version = input.take((version_pages - 1) * PAYLOAD as u64);
        let version_at = |offset: u64| Input(&version[offset as usize - PAYLOAD..]);
        let table = pieces.iter().flat_map(|&[_, at, len]| Input(version_at(at).take(len)).all(Record::parse));
        let pages: Vec<_> = state.chunks(PAYLOAD).map(|page| parse_page(page, &version_at)).collect();
        Self {
            level,
            digest,
            index,
            first,
            floor,
            leaf_count,
            seals,
            parent,
            table: table.collect(),
            in_era,
            leaves: pages.concat(),
            extra_pages: 0,
            shares_bytes: false,
            has_whole_keys: true,
            page_starts: pages.iter().filter_map(|page| Some(page.first()?.key.clone())).collect(),
        }
    }

    pub(super) fn encode(&self, out: &mut Output) {
        let mut version = Output(vec![0; PAYLOAD]);
        let mut bodies: Vec<Vec<u8>> = Vec::new();
        for leaf in &self.leaves {
            let shared = bodies.first().filter(|_| self.shares_bytes).cloned();
            bodies.push(shared.unwrap_or_else(|| leaf.encode_body(&mut version)));
        }
        let state = self.encode_pages(&bodies);
        let mut pieces = Vec::new();
        for records in self.table.chunks(32) {
            let offset = version.offset();
            records.iter().for_each(|record| record.encode(&mut version));
            pieces.extend([records[0].height, offset, version.offset() - offset]);
        }
        version.0.resize(version.0.len().next_multiple_of(PAYLOAD), 0);

        let mut meta = Output::default();
        meta.bytes(&[self.level]).bytes(&self.digest.0).vars(&[self.index, self.first, self.floor, self.leaf_count]);
        meta.var((state.len() / PAYLOAD + 1) as u64).var((version.0.len() / PAYLOAD) as u64 + self.extra_pages);
        meta.list(&self.seals).bytes(&self.parent.0).var(pieces.len() as u64 / 3).vars(&pieces);
        if let Some(InEra { first_group, leaf_bytes, sizes, root }) = &self.in_era {
            meta.vars(&[*first_group, *leaf_bytes, sizes.len() as u64]).vars(sizes.as_flattened()).bytes(root);
        }
        out.section(&meta.0).bytes(&state).bytes(&version.0[PAYLOAD..]);
    }

    fn encode_pages(&self, bodies: &[Vec<u8>]) -> Vec<u8> {
        let mut pages = Output::default();
        let mut next = 0;
        while next < self.leaves.len() {
            let first = next;
            let mut leaves = Output::default();
            let mut offsets = Vec::new();
            while let Some(Leaf { key, .. }) = self.leaves.get(next) {
                let is_eighth = (next - first) % 8 == 0;
                let is_whole = next == first || is_eighth && self.has_whole_keys;
                let before = if is_whole { &[][..] } else { &self.leaves[next - 1].key };
                let shared = key.iter().zip(before).take_while(|(a, b)| a == b).count();
                let mut leaf = Output::default();
                leaf.vars(&[shared, key.len() - shared, bodies[next].len()].map(|len| len as u64));
                leaf.bytes(&key[shared..]).bytes(&bodies[next]);
                let len = 10 + 2 * (offsets.len() + usize::from(is_eighth)) + leaves.0.len() + leaf.0.len();
                if len > PAYLOAD || next > first && self.page_starts.contains(key) {
                    break;
                }
                offsets.extend(is_eighth.then_some(leaves.0.len()));
                leaves.bytes(&leaf.0);
                next += 1;
            }
            assert!(next > first, "a leaf is larger than a page");
            pages.u64(first as u64).bytes(&((next - first) as u16).to_le_bytes());
            for offset in &offsets {
                pages.bytes(&((10 + 2 * offsets.len() + offset) as u16).to_le_bytes());
            }
            pages.bytes(&leaves.0);
            pages.0.resize(pages.0.len().next_multiple_of(PAYLOAD), 0);
        }
        // An empty bottom run has one page, without leaves.
        pages.0.resize(pages.0.len().max(PAYLOAD), 0);
        pages.0
    }
}

impl Record {
    fn parse(input: &mut Input<'_>) -> Self {
        Self {
            height: input.var(),
            digest: Digest(input.array()),
            summary: (input.array() == [1]).then(|| input.array()),
            metadata: input.sized(),
        }
    }

    fn encode(&self, out: &mut Output) {
        out.var(self.height).bytes(&self.digest.0).bytes(&[self.summary.is_some().into()]);
        out.bytes(self.summary.as_slice().as_flattened()).sized(&self.metadata);
    }
}

fn parse_page<'a>(page: &[u8], version_at: &impl Fn(u64) -> Input<'a>) -> Vec<Leaf> {
    let mut page = Input(&page[8..]);
    let count = u16::from_le_bytes(page.array());
    page.take(2 * u64::from(count.div_ceil(8)));
    let mut key = Vec::new();
    let leaf = |_| {
        let [shared, suffix_len, body_len] = [(); 3].map(|()| page.var());
        key.truncate(shared as usize);
        key.extend_from_slice(page.take(suffix_len));
        let mut body = Input(page.take(body_len));
        let height = body.var();
        let code = body.var();
        let mut parts = if code == 1 { version_at(body.var()) } else { Input(&[]) };
        let value = Value::parse(code, &mut body, &mut parts);
        let history = (!body.0.is_empty()).then(|| {
            let root = body.array();
            let mut parts = version_at(body.var());
            (root, parse_extent(&mut body, &mut parts))
        });
        Leaf { key: key.clone(), height, value, history }
    };
    (0..count).map(leaf).collect()
}

/// Takes an extent's two lengths from `input`, and its bytes from `file`.
fn parse_extent(input: &mut Input<'_>, file: &mut Input<'_>) -> Vec<Item> {
    let mut parts = Input(file.take(input.var()));
    let mut next = 0;
    Input(file.take(input.var())).all(|record| {
        let code = record.var();
        if code == 2 {
            return Item::Pruned(record.array());
        }
        let first = next + record.var();
        let last = if code == 3 { first + record.var() } else { first };
        next = last + 1;
        match code {
            3 => Item::Stored { first, last, subtree: record.array(), items: parse_extent(record, &mut parts) },
            _ => Item::Version(first, Value::parse(code, record, &mut parts)),
        }
    })
}

/// Appends an extent to `file`, and returns its two lengths.
fn encode_extent(items: &[Item], file: &mut Output) -> [u64; 2] {
    let start = file.offset();
    let mut record = Output::default();
    let mut next: Height = 0;
    for item in items {
        match item {
            Item::Pruned(subtree) => _ = record.var(2).bytes(subtree),
            Item::Version(height, value) => {
                value.encode(record.var(value.code()).var(height.wrapping_sub(next)), file);
                next = height.wrapping_add(1);
            }
            Item::Stored { first, last, subtree, items } => {
                record.vars(&[3, first.wrapping_sub(next), last.wrapping_sub(*first)]).bytes(subtree);
                record.vars(&encode_extent(items, file));
                next = last.wrapping_add(1);
            }
        }
    }
    let lengths = [file.offset() - start, record.offset()];
    file.bytes(&record.0);
    lengths
}

impl Leaf {
    fn encode_body(&self, file: &mut Output) -> Vec<u8> {
        let mut history = Output::default();
        if let Some((root, items)) = &self.history {
            history.bytes(root).var(file.offset()).vars(&encode_extent(items, file));
        }
        let mut body = Output::default();
        body.var(self.height).var(self.value.code());
        if matches!(self.value, Value::Apart { .. }) {
            body.var(file.offset());
        }
        self.value.encode(&mut body, file);
        body.bytes(&history.0);
        body.0
    }
}

impl Value {
    fn code(&self) -> u64 {
        match self {
            Self::Deleted => 0,
            Self::Apart { .. } => 1,
            Self::Inline(bytes) => 4 + bytes.len() as u64,
        }
    }

    fn parse(code: u64, input: &mut Input<'_>, parts: &mut Input<'_>) -> Self {
        match code {
            0 => Self::Deleted,
            1 => Self::Apart { bytes: parts.take(input.var()).to_vec(), hash: input.array() },
            _ => Self::Inline(input.take(code - 4).to_vec()),
        }
    }

    fn encode(&self, out: &mut Output, parts: &mut Output) {
        match self {
            Self::Deleted => {}
            Self::Inline(bytes) => _ = out.bytes(bytes),
            Self::Apart { bytes, hash } => {
                out.var(bytes.len() as u64).bytes(hash);
                parts.bytes(bytes);
            }
        }
    }
}
