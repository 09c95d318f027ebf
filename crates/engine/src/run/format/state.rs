//! The pages of the state file. They have one leaf for each key of a run, with its latest version and a pointer to its
//! earlier ones.
//!
//! ```text
//! | u64 position of the first leaf | u16 leaves | u16 offset of every eighth leaf | leaf | leaf | ... |
//! ```
//!
//! A key is stored without the prefix that it shares with the key before. Every eighth key is stored whole, so that a
//! binary search can start there. As in LevelDB, those are the *restart points*.
//!
//! Invariants: keys rise strictly through the file, and no page is empty.

use std::cmp::Ordering;

use bytes::{Buf, Bytes};
use colestore_proof::internal::{MAX_LEVEL, Reader, Subtree, leaf_message, put_varint, shared_prefix};
use colestore_runtime::{PAYLOAD, prefetch};

use super::height_index::LeafAddress;
use super::index::{Index, IndexBuilder};
use super::item::{APART, Apart, DELETED, Extent, INLINE, MAX_INLINE_VALUE, Place, PlacedValue};
use super::stream::StreamWriter;
use crate::block::key::head;
use crate::{HashFunction, Height, MAX_KEY_LEN};

const HEADER: usize = 10;
const CACHE_LINE: usize = 64;
pub(crate) const RESTART: usize = 8;

/// All that a run's leaf says of its key.
#[derive(Clone, Copy)]
pub(crate) struct Leaf<'a> {
    pub(crate) height: Height,
    pub(crate) value: PlacedValue<'a>,
    /// The root of the key's version tree and where it is stored, if the key has earlier versions in this run.
    pub(crate) history: Option<(Subtree, Extent)>,
}

impl<'a> Leaf<'a> {
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.height);
        put_varint(out, self.value.code());
        match &self.value {
            PlacedValue::Deleted => {}
            PlacedValue::Inline(bytes) => out.extend_from_slice(bytes),
            PlacedValue::Apart(apart) => {
                put_varint(out, apart.place.offset);
                apart.encode(out);
            }
        }
        if let Some((root, extent)) = &self.history {
            out.extend_from_slice(&root.to_bytes());
            put_varint(out, extent.place.offset);
            extent.encode(out);
        }
    }

    /// `input` numbers the run among those being read.
    #[inline]
    pub(crate) fn decode(body: &'a [u8], input: u16) -> Option<Self> {
        let mut body = Reader(body);
        let place = |body: &mut Reader<'_>| body.varint().map(|offset| Place { input, offset });
        let height = body.varint()?;
        let value = match body.varint()? {
            DELETED => PlacedValue::Deleted,
            APART => PlacedValue::Apart(place(&mut body).and_then(|place| Apart::decode(&mut body, place))?),
            code => PlacedValue::Inline(body.bytes(usize::try_from(code.checked_sub(INLINE)?).ok()?)?),
        };
        let history = match body.0 {
            [] => None,
            _ => Some((
                body.array().map(Subtree::from_bytes).filter(|root| root.level <= MAX_LEVEL)?,
                place(&mut body).and_then(|at| Extent::decode(&mut body, at))?,
            )),
        };
        Some(Self { height, value, history })
    }

    #[inline]
    pub(crate) fn message(&self, function: HashFunction, key: &[u8], out: &mut Vec<u8>) {
        let history = self.history.as_ref().map(|(root, _)| root);
        leaf_message(out, key, self.height, &self.value.hashed(function), history);
    }
}

/// A leaf's latest version, if that is a value which lies in the page.
pub(crate) struct InlineVersion<'a> {
    pub(crate) height: Height,
    pub(crate) value: &'a [u8],
    /// The start of the leaf's body. It is the whole body of a leaf that has only this version.
    pub(crate) encoded: &'a [u8],
}

impl<'a> InlineVersion<'a> {
    /// Gives `None` for a delete, for a value that lies apart, and for a malformed body.
    #[inline]
    pub(crate) fn decode(body: &'a [u8]) -> Option<Self> {
        let mut rest = Reader(body);
        let height = rest.varint()?;
        let len = rest.varint()?.checked_sub(INLINE).filter(|&len| len <= MAX_INLINE_VALUE as u64)?;
        let value = rest.bytes(len as usize)?;
        Some(Self { height, value, encoded: &body[..body.len() - rest.0.len()] })
    }
}

/// Packs leaves into pages, and gives each page's fence to the learned index.
pub(crate) struct StateWriter {
    pub(crate) stream: StreamWriter,
    index: IndexBuilder,
    pub(crate) leaves: u64,
    /// The encoded leaves of the current page.
    page: Vec<u8>,
    count: usize,
    /// The offsets in `page` of its restart points.
    restarts: Vec<u16>,
    /// The last key pushed.
    pub(crate) previous: Vec<u8>,
    /// The fence of the current part's first page.
    part_fence: Vec<u8>,
    body: Vec<u8>,
}

impl StateWriter {
    /// A writer whose stream has `leaves` leaves in whole parts so far, of which the last has the key `previous`.
    pub(crate) fn new(stream: StreamWriter, leaves: u64, previous: Vec<u8>) -> Self {
        Self {
            stream,
            index: index_of_first_page(),
            leaves,
            page: Vec::new(),
            count: 0,
            restarts: Vec::new(),
            previous,
            part_fence: Vec::new(),
            body: Vec::new(),
        }
    }

    /// Gives `None` if the key is not above the one before, which only a malformed input run can cause.
    #[inline]
    pub(crate) fn push(&mut self, key: &[u8], leaf: &Leaf<'_>) -> Option<()> {
        let mut body = std::mem::take(&mut self.body);
        body.clear();
        leaf.encode(&mut body);
        let pushed = self.push_encoded(key, &body);
        self.body = body;
        pushed
    }

    /// The same for a leaf whose body is encoded already.
    #[inline]
    pub(crate) fn push_encoded(&mut self, key: &[u8], body: &[u8]) -> Option<()> {
        let common = shared_prefix(&self.previous, key);
        if key.get(common) <= self.previous.get(common) {
            return None;
        }
        if self.count == 0 && self.leaves > 0 {
            self.part_fence = key[..=common].to_vec();
        }
        loop {
            let start = self.page.len();
            let restarts = self.count.is_multiple_of(RESTART);
            let shared = if restarts { 0 } else { common };
            for len in [shared, key.len() - shared, body.len()] {
                put_varint(&mut self.page, len as u64);
            }
            self.page.extend_from_slice(&key[shared..]);
            self.page.extend_from_slice(body);
            if HEADER + 2 * (self.restarts.len() + usize::from(restarts)) + self.page.len() <= PAYLOAD {
                self.restarts.extend(restarts.then_some(start as u16));
                break;
            }
            debug_assert!(self.count > 0, "any leaf must fit in an empty page");
            self.page.truncate(start);
            self.end_page();
            self.index.push(key[..=common].to_vec());
        }
        self.count += 1;
        self.leaves += 1;
        key.clone_into(&mut self.previous);
        Some(())
    }

    /// The address of the leaf that was just pushed.
    #[inline]
    pub(crate) fn last_address(&self) -> LeafAddress {
        LeafAddress::new(self.stream.pages(), self.count - 1)
    }

    /// Ends a page, and with it a part of the run. Returns the part's fence and its index.
    pub(crate) fn end_part(&mut self) -> (Vec<u8>, Index) {
        self.end_page();
        (std::mem::take(&mut self.part_fence), std::mem::replace(&mut self.index, index_of_first_page()).finish())
    }

    fn end_page(&mut self) {
        let out = &mut self.stream.buffer;
        out.extend_from_slice(&(self.leaves - self.count as u64).to_le_bytes());
        out.extend_from_slice(&(self.count as u16).to_le_bytes());
        let table_end = (HEADER + 2 * self.restarts.len()) as u16;
        out.extend(self.restarts.drain(..).flat_map(|offset| (table_end + offset).to_le_bytes()));
        out.append(&mut self.page);
        self.stream.end_page();
        self.count = 0;
    }
}

fn index_of_first_page() -> IndexBuilder {
    let mut index = IndexBuilder::default();
    index.push(Vec::new());
    index
}

/// A page whose header has been checked. Its methods give `None` if they find the rest malformed.
#[derive(Clone)]
pub(crate) struct Page {
    bytes: Bytes,
    /// The position in the run of its first leaf.
    pub(crate) first: u64,
    pub(crate) count: usize,
}

/// The first leaf of a page whose key is not below the one sought.
pub(crate) struct Found<'a> {
    /// Its index in the page, or the page's count if every key there is lower.
    pub(crate) slot: usize,
    /// The leaf's body, if its key is the one sought.
    pub(crate) body: Option<&'a [u8]>,
}

/// A leaf as stored: how much of the key before it shares, the rest of its key, and its body.
#[inline]
fn next_leaf<'a>(input: &mut Reader<'a>) -> Option<(usize, &'a [u8], &'a [u8])> {
    let shared = input.size(MAX_KEY_LEN)?;
    let rest = input.size(MAX_KEY_LEN)?;
    let body = input.size(PAYLOAD)?;
    Some((shared, input.bytes(rest)?, input.bytes(body)?))
}

impl Page {
    #[inline]
    pub(crate) fn new(bytes: Bytes) -> Option<Self> {
        let mut input = Reader(&bytes);
        let first = input.u64()?;
        let count = usize::from(u16::from_le_bytes(input.array()?));
        input.bytes(2 * count.div_ceil(RESTART)).filter(|_| count > 0 && first < 1 << 62)?;
        Some(Self { bytes, first, count })
    }

    #[inline]
    fn restart(&self, number: usize) -> Option<Reader<'_>> {
        let offset = u16::from_le_bytes(*self.bytes.get(HEADER + 2 * number..)?.first_chunk()?);
        self.bytes.get(offset.into()..).map(Reader)
    }

    #[inline]
    pub(crate) fn search(&self, key: &[u8]) -> Option<Found<'_>> {
        let key_head = head(key);
        let mut low = 0;
        let mut high = self.count.div_ceil(RESTART);
        // A page is seldom in the CPU's cache. Fetching ahead makes two waits for memory out of about seven.
        (1..high.min(16)).filter_map(|number| self.restart(number)?.0.first()).for_each(prefetch);
        while high - low > 1 {
            let middle = low.midpoint(high);
            let whole = next_leaf(&mut self.restart(middle)?)?.1;
            if head(whole).cmp(&key_head).then_with(|| whole.cmp(key)).is_le() {
                low = middle;
            } else {
                high = middle;
            }
        }
        // `matched` is how many bytes the previous leaf, which is below the key, shares with the key. A leaf that
        // shares more than that with the previous one is below the key too, and one that shares less is above it. So
        // most leaves need no comparison of bytes.
        let mut input = self.restart(low)?;
        input.0.iter().step_by(CACHE_LINE).skip(1).take(RESTART).for_each(prefetch);
        let mut matched = 0;
        let end = self.count.min((low + 1) * RESTART);
        for slot in low * RESTART..end {
            let (shared, rest, body) = next_leaf(&mut input)?;
            let order = shared.cmp(&matched).reverse().then_with(|| {
                let more = shared_prefix(rest, &key[matched..]);
                matched += more;
                rest.get(more).cmp(&key.get(matched))
            });
            if order != Ordering::Less {
                return Some(Found { slot, body: order.is_eq().then_some(body) });
            }
        }
        Some(Found { slot: end, body: None })
    }

    /// The key of its first leaf.
    pub(crate) fn first_key(&self) -> Option<&[u8]> {
        next_leaf(&mut self.restart(0)?).map(|(_, key, _)| key)
    }

    /// Where a part of this page lies in it.
    #[inline]
    pub(crate) fn range_of(&self, part: &[u8]) -> (usize, usize) {
        (part.as_ptr().addr() - self.bytes.as_ptr().addr(), part.len())
    }

    #[inline]
    pub(crate) fn part(&self, (start, len): (usize, usize)) -> &[u8] {
        &self.bytes[start..][..len]
    }

    /// Narrows the page's bytes to a part, without a copy.
    #[inline]
    pub(crate) fn into_part(mut self, (start, len): (usize, usize)) -> Bytes {
        self.bytes.advance(start);
        self.bytes.truncate(len);
        self.bytes
    }
}

/// Walks the leaves of one page.
pub(crate) struct PageCursor {
    pub(crate) page: Page,
    pub(crate) slot: usize,
    pub(crate) key: Vec<u8>,
    /// Where the leaf's body lies in the page. The next leaf starts at its end.
    body: (usize, usize),
}

impl PageCursor {
    /// A cursor at a slot below the page's count.
    pub(crate) fn new(page: Page, slot: usize) -> Option<Self> {
        let start = page.range_of(page.restart(slot / RESTART)?.0).0;
        let mut cursor = Self { page, slot: slot / RESTART * RESTART, key: Vec::new(), body: (start, 0) };
        cursor.read()?;
        while cursor.slot < slot {
            cursor.advance()?;
        }
        Some(cursor)
    }

    #[inline]
    pub(crate) fn is_last(&self) -> bool {
        self.slot + 1 >= self.page.count
    }

    /// Moves to the next leaf, which must exist.
    #[inline]
    pub(crate) fn advance(&mut self) -> Option<()> {
        self.slot += 1;
        self.read()
    }

    #[inline]
    pub(crate) fn body(&self) -> &[u8] {
        self.page.part(self.body)
    }

    #[inline]
    fn read(&mut self) -> Option<()> {
        let (shared, rest, body) = next_leaf(&mut Reader(&self.page.bytes[self.body.0 + self.body.1..]))?;
        // Every eighth key is whole. That also bounds how much larger the leaves get when they are packed anew.
        let may_share = if self.slot.is_multiple_of(RESTART) { 0 } else { self.key.len() };
        if shared > may_share || !(1..=MAX_KEY_LEN).contains(&(shared + rest.len())) {
            return None;
        }
        self.key.truncate(shared);
        self.key.extend_from_slice(rest);
        self.body = self.page.range_of(body);
        Some(())
    }
}
