//! A store's files as bytes, and the checksums of docs/format.md, so that tests and fuzz targets can alter a file and
//! still get past its checksum.

use std::collections::BTreeMap;
use std::path::Path;

use colestore_runtime::{AlignedBuf, Disk, FileKind, PAGE, SimDisk, seal_page};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The directory of a store on a simulated disk.
pub const DIR: &str = "/store";
pub const MANIFEST: &str = "MANIFEST";

/// Magic and format version, which every file and snapshot starts with.
pub const HEADER: usize = 8;
/// A snapshot chunk's length and checksum.
pub const CHUNK_HEADER: usize = 12;

const SECTOR: usize = 512;
const SECTOR_PAYLOAD: usize = SECTOR - 4;
const RECORD_HEADER: usize = 40;
/// The longest body of a log record of one page.
pub const RECORD_BODY: usize = PAGE / SECTOR * SECTOR_PAYLOAD - RECORD_HEADER;

/// Each file by its path within the store.
#[derive(Clone, PartialEq, Eq)]
pub struct Image(pub BTreeMap<String, Vec<u8>>);

impl Image {
    pub fn read(disk: &SimDisk) -> Self {
        let (door, mut files) = (Disk::simulated(disk), BTreeMap::new());
        for (path, len) in disk.files() {
            let mut bytes = AlignedBuf::zeroed(len as usize);
            door.queue(&[]).read(&door.open(&path, FileKind::State, false).unwrap(), 0, &mut bytes).unwrap();
            files.insert(path.strip_prefix(DIR).unwrap().to_str().unwrap().to_owned(), bytes.to_vec());
        }
        Self(files)
    }

    /// A new disk with these files in [`DIR`].
    pub fn to_disk(&self) -> SimDisk {
        let disk = SimDisk::new(u64::MAX);
        Disk::simulated(&disk).create_dir_all(Path::new(DIR)).unwrap();
        for (name, bytes) in &self.0 {
            Disk::simulated(&disk).create_dir_all(Path::new(DIR).join(name).parent().unwrap()).unwrap();
            write_file(&disk, name, bytes);
        }
        disk
    }

    /// The `u64` that lies so many bytes after the manifest's parameters, which are longer in version 3.
    fn manifest_number(&self, at: usize) -> u64 {
        let manifest = &self.0[MANIFEST];
        let params = if manifest[HEADER - 4] == 3 { 19 } else { 14 };
        u64::from_le_bytes(*manifest[HEADER + params + at..].first_chunk().unwrap())
    }

    /// Repairs the checksum of a page of a run's file.
    pub fn seal_run_page(&self, name: &str, file: &mut [u8], number: usize) {
        let id: u64 = name["run-".len()..].split_once('.').unwrap().0.parse().unwrap();
        let seed = self.manifest_number(0);
        let salt = xxh3_64_with_seed(&[&id.to_le_bytes(), &self.0[name][..4]].concat(), seed);
        seal_page(&mut file[number * PAGE..][..PAGE], salt, number as u64);
    }

    /// Repairs the checksum of an archived era's record, whose path is `retired/INDEX-NUMBER/ERA`.
    pub fn seal_era_record(&self, name: &str, file: &mut [u8]) {
        let number: u64 = name.split(['-', '/']).nth(2).unwrap().parse().unwrap();
        let (content, checksum) = file.split_last_chunk_mut().unwrap();
        *checksum = xxh3_64_with_seed(content, self.manifest_number(0) ^ number).to_le_bytes();
    }

    /// Gives a log record of one page this body, and repairs its checksums.
    pub fn seal_record(&self, page: &mut [u8], body: &[u8]) {
        let salt = self.manifest_number(8);
        let mut payload = [&page[..RECORD_HEADER], body].concat();
        payload.resize(RECORD_HEADER + RECORD_BODY, 0);
        let checksum = xxh3_64_with_seed(&payload[RECORD_HEADER..], salt);
        payload[16..32].copy_from_slice([body.len() as u64, checksum].map(u64::to_le_bytes).as_flattened());
        let checksum = xxh3_64_with_seed(&payload[..32], salt);
        payload[32..RECORD_HEADER].copy_from_slice(&checksum.to_le_bytes());
        for (sector, part) in page.chunks_mut(SECTOR).zip(payload.chunks(SECTOR_PAYLOAD)) {
            sector[..SECTOR_PAYLOAD].copy_from_slice(part);
        }
    }

    /// The file and offset of each log record of one page, with its body.
    pub fn records(&self) -> Vec<(&str, usize, Vec<u8>)> {
        let logs = self.0.iter().filter(|(name, _)| name.ends_with(".log"));
        let pages = logs.flat_map(|(name, file)| file.chunks(PAGE).enumerate().map(move |page| (name, page)));
        let records = pages.filter(|(_, (_, page))| page.starts_with(b"CSLG")).filter_map(|(name, (number, page))| {
            let len = u64::from_le_bytes(*page[16..].first_chunk()?) as usize;
            let payload: Vec<u8> = page.chunks(SECTOR).flat_map(|sector| &sector[..SECTOR_PAYLOAD]).copied().collect();
            Some((&name[..], number * PAGE, payload.get(RECORD_HEADER..RECORD_HEADER + len)?.to_vec()))
        });
        records.collect()
    }
}

/// Creates or replaces a file of whole pages in [`DIR`].
pub fn write_file(disk: &SimDisk, name: &str, bytes: &[u8]) {
    let (door, mut pages) = (Disk::simulated(disk), AlignedBuf::zeroed(bytes.len()));
    pages.copy_from_slice(bytes);
    let file = door.create(&Path::new(DIR).join(name), FileKind::State).unwrap();
    door.queue(&[]).write(&file, 0, &pages).unwrap();
}

/// A manifest that starts with these bytes and has a valid checksum.
pub fn sealed_manifest(start: &[u8]) -> Vec<u8> {
    let mut file = start.to_vec();
    file.resize((start.len() + 8).next_multiple_of(PAGE) - 8, 0);
    file.extend(xxh3_64(&file).to_le_bytes());
    file
}

/// The chunks of a snapshot, each with its header. The last is empty.
pub fn snapshot_chunks(snapshot: &[u8]) -> Vec<&[u8]> {
    let mut rest = &snapshot[HEADER..];
    std::iter::from_fn(|| rest.split_off(..CHUNK_HEADER + u32::from_le_bytes(*rest.first_chunk()?) as usize)).collect()
}

pub fn snapshot_contents(snapshot: &[u8]) -> Vec<u8> {
    snapshot_chunks(snapshot).iter().flat_map(|chunk| &chunk[CHUNK_HEADER..]).copied().collect()
}

/// A snapshot with these contents and valid checksums.
pub fn sealed_snapshot(contents: &[u8]) -> Vec<u8> {
    let (mut snapshot, mut checksum) = (b"CSSN\x01\0\0\0".to_vec(), 0);
    for chunk in contents.chunks(256 << 10).chain([&[][..]]) {
        checksum = xxh3_64_with_seed(chunk, checksum);
        snapshot.extend([&(chunk.len() as u32).to_le_bytes()[..], &checksum.to_le_bytes(), chunk].concat());
    }
    snapshot
}

/// Replaces each stretch of zeros by a zero and its `u8` length. Small files are mostly the padding of their pages.
pub fn squeeze(bytes: &[u8]) -> Vec<u8> {
    let stretches = bytes.chunk_by(|&a, &b| a == 0 && b == 0).flat_map(|stretch| stretch.chunks(255));
    stretches
        .flat_map(|stretch| [stretch[0], stretch.len() as u8].into_iter().take(1 + usize::from(stretch[0] == 0)))
        .collect()
}

/// Undoes [`squeeze`]. Any bytes will do.
pub fn unsqueeze(squeezed: &[u8]) -> Vec<u8> {
    let (mut input, mut bytes) = (squeezed.iter().copied(), Vec::new());
    while let Some(byte) = input.next() {
        let count = if byte == 0 { input.next().unwrap_or(1) } else { 1 };
        bytes.resize(bytes.len() + usize::from(count), byte);
    }
    bytes
}
