//! A snapshot file as a structure, following docs/format.md, so that a test can alter any part and get valid checksums.

mod bytes;
pub mod eras;
pub mod run;

use colestore::{Digest, Height};

use self::bytes::{Input, Output};
use self::eras::Eras;
use self::run::{Record, Run};
use super::image::{sealed_snapshot, snapshot_contents};

const COMPACT_VERSION: u8 = 3;

/// A non-empty block's fingerprint and chain.
pub type Summary = [u8; 64];

#[derive(Clone)]
pub struct SnapshotFile {
    pub params: Vec<u8>,
    pub seed: u64,
    pub salt: u64,
    pub retention: u64,
    pub window: u64,
    pub floor: Height,
    pub seals: u64,
    pub log_start: u64,
    pub log_end: u64,
    pub first: Vec<Height>,
    pub base: Vec<u64>,
    pub others: Vec<u64>,
    /// `None` under `classic`.
    pub eras: Option<Eras>,
    /// Each tag with its bytes. The first release wrote none.
    pub extensions: Vec<(u64, Vec<u8>)>,
    pub runs: Vec<Run>,
    pub sections: Vec<Vec<Event>>,
    /// The sections of the metadata tables' rows, if the file has that part.
    pub metadata: Option<Vec<Vec<Row>>>,
}

/// The tag of the extension that announces the metadata tables.
pub const METADATA_TABLES: u64 = 2;

/// An empty block's height and metadata.
pub type Row = (Height, Vec<u8>);

#[derive(Clone)]
pub enum Event {
    Block { height: Height, metadata: Vec<u8>, count: u64, bytes: u64, data: Vec<u8> },
    Summary(Height, Summary),
    Rewind(Height),
}

impl SnapshotFile {
    pub fn parse(snapshot: &[u8]) -> Self {
        let contents = snapshot_contents(snapshot);
        let mut input = Input(&contents);
        let mut head = input.section();
        let is_compact = snapshot[4] == COMPACT_VERSION;
        let mut file = Self {
            params: head.take(if is_compact { 19 } else { 14 }).to_vec(),
            seed: head.u64(),
            salt: head.u64(),
            retention: head.var(),
            window: head.var(),
            floor: head.var(),
            seals: head.var(),
            log_start: head.var(),
            log_end: head.var(),
            first: head.list(Input::var),
            base: head.list(Input::var),
            others: head.list(Input::var),
            eras: is_compact.then(|| Eras::parse_start(&mut head)),
            extensions: head.all(|head| (head.var(), head.sized())),
            runs: Vec::new(),
            sections: Vec::new(),
            metadata: None,
        };
        file.runs = match &mut file.eras {
            Some(eras) => eras.parse_runs(&mut input),
            None => file.base.iter().map(|_| Run::parse(&mut input)).collect(),
        };
        file.sections = input.sections(Event::parse);
        file.metadata = (!input.0.is_empty()).then(|| input.sections(|row| (row.var(), row.sized())));
        assert!(file.encode() == snapshot, "the snapshot is not as docs/format.md describes it");
        file
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut head = Output::default();
        head.bytes(&self.params).u64(self.seed).u64(self.salt);
        head.vars(&[self.retention, self.window, self.floor, self.seals, self.log_start, self.log_end]);
        head.list(&self.first).list(&self.base).list(&self.others);
        self.eras.iter().for_each(|eras| eras.encode_start(&mut head));
        self.extensions.iter().for_each(|(tag, bytes)| _ = head.var(*tag).sized(bytes));

        let mut out = Output::default();
        out.section(&head.0);
        match &self.eras {
            Some(eras) => eras.encode_runs(&self.runs, &mut out),
            None => self.runs.iter().for_each(|run| run.encode(&mut out)),
        }
        for events in &self.sections {
            let mut section = Output::default();
            events.iter().for_each(|event| event.encode(&mut section));
            out.section(&section.0);
        }
        out.section(&[]);
        if let Some(sections) = &self.metadata {
            for rows in sections {
                let mut section = Output::default();
                rows.iter().for_each(|(height, metadata)| _ = section.var(*height).sized(metadata));
                out.section(&section.0);
            }
            out.section(&[]);
        }
        let mut snapshot = sealed_snapshot(&out.0);
        if self.eras.is_some() {
            snapshot[4] = COMPACT_VERSION;
        }
        snapshot
    }
}

impl Event {
    pub fn empty_block(height: Height, metadata: &[u8]) -> Self {
        Self::Block { height, metadata: metadata.to_vec(), count: 0, bytes: 0, data: Vec::new() }
    }

    pub fn height(&mut self) -> &mut Height {
        let (Self::Block { height, .. } | Self::Summary(height, _) | Self::Rewind(height)) = self;
        height
    }

    fn parse(input: &mut Input<'_>) -> Self {
        match (input.array(), input.var()) {
            ([1], height) => Self::Block {
                height,
                metadata: input.sized(),
                count: input.var(),
                bytes: input.var(),
                data: input.sized(),
            },
            ([2], height) => Self::Summary(height, input.array()),
            (kind, _) => panic!("a snapshot has an event of kind {kind:?}"),
        }
    }

    fn encode(&self, out: &mut Output) {
        match self {
            Self::Block { height, metadata, count, bytes, data } => {
                out.bytes(&[1]).var(*height).sized(metadata).vars(&[*count, *bytes]).sized(data)
            }
            Self::Summary(height, summary) => out.bytes(&[2]).var(*height).bytes(summary),
            Self::Rewind(height) => out.bytes(&[3]).var(*height),
        };
    }
}

impl Record {
    pub fn empty_block(height: Height, digest: Digest, metadata: &[u8]) -> Self {
        Self { height, digest, summary: None, metadata: metadata.to_vec() }
    }
}
