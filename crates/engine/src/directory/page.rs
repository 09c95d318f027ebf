//! A page of a key directory: up to 32 neighbouring buckets, each as the bytes that are hashed, then the hashes beside
//! the page's path to the root.
//!
//! A checkpoint stores pages in this form, and a directory in memory makes them on demand.

use colestore_proof::internal::{Domain, Hash, Reader, bucket_len};

use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::{row_above, sibling_places};

/// The rows of the Merkle tree that lie inside a page, below its root.
pub(super) const ROWS_PER_PAGE: usize = 5;
pub(super) const BUCKETS_PER_PAGE: u64 = 1 << ROWS_PER_PAGE;

/// In a checkpoint, the key of the directory's root. It sorts after the pages' keys.
pub(super) const ROOT_KEY: &[u8] = b"root";

/// In a checkpoint, the key of a page.
pub(super) fn page_key(number: u64) -> [u8; 4] {
    (number as u32).to_be_bytes()
}

/// How a directory's buckets fall into pages and sections.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) buckets: u64,
    /// The rows of the Merkle tree that lie inside a section, below its root.
    pub(super) section_rows: usize,
}

impl Shape {
    pub(super) fn new(buckets: u64, most_sections: u64) -> Self {
        let section_rows = buckets.div_ceil(most_sections).next_power_of_two().trailing_zeros() as usize;
        Self { buckets, section_rows: section_rows.max(ROWS_PER_PAGE) }
    }

    /// The lowest row of the Merkle tree that is kept in memory. A large directory does without the buckets' own hashes,
    /// which are half of all, and hashes a changed bucket together with its neighbour.
    pub(super) fn lowest_row(self) -> usize {
        usize::from(self.is_large())
    }

    /// Whether a section has several pages.
    #[inline]
    pub(super) fn is_large(self) -> bool {
        self.section_rows > ROWS_PER_PAGE
    }

    pub(super) fn pages(self) -> u64 {
        self.buckets.div_ceil(BUCKETS_PER_PAGE)
    }

    pub(super) fn sections(self) -> u64 {
        self.buckets.div_ceil(1 << self.section_rows)
    }

    pub(super) fn pages_per_section(self) -> u64 {
        1 << (self.section_rows - ROWS_PER_PAGE)
    }

    /// Only the last page can be short.
    pub(super) fn buckets_in_page(self, number: u64) -> usize {
        (self.buckets - number * BUCKETS_PER_PAGE).min(BUCKETS_PER_PAGE) as usize
    }
}

pub(super) struct ParsedPage<'a> {
    number: u64,
    page_count: u64,
    /// Each bucket's message, as it is hashed.
    pub(super) messages: Vec<&'a [u8]>,
    siblings: &'a [Hash],
}

impl<'a> ParsedPage<'a> {
    /// Gives `None` if the bytes are not a page of a directory of this shape.
    pub(super) fn new(bytes: &'a [u8], number: u64, shape: Shape) -> Option<Self> {
        let mut input = Reader(bytes);
        let message = |_| input.bytes(bucket_len(*input.0.first()?));
        let messages = (0..shape.buckets_in_page(number)).map(message).collect::<Option<_>>()?;
        let page_count = shape.pages();
        let (siblings, rest) = input.0.as_chunks();
        let is_whole = rest.is_empty() && siblings.len() == sibling_places(number, page_count).count();
        is_whole.then_some(Self { number, page_count, messages, siblings })
    }

    /// Appends every hash that a path from one of its buckets can need, with its row and its position in that row.
    pub(super) fn list_hashes(&self, hasher: &mut BatchHasher, out: &mut Vec<((usize, u64), Hash)>) {
        self.messages.iter().for_each(|message| hasher.push(Domain::Bucket, |out| out.extend_from_slice(message)));
        let mut hashes = hasher.finish().to_vec();
        for row in 0..ROWS_PER_PAGE {
            let first = self.number << (ROWS_PER_PAGE - row);
            out.extend((first..).zip(&hashes).map(|(position, &hash)| ((row, position), hash)));
            hashes = row_above(&hashes, hasher);
        }
        let places =
            sibling_places(self.number, self.page_count).map(|(row, position)| (ROWS_PER_PAGE + row, position));
        out.extend(places.zip(self.siblings.iter().copied()));
    }
}
