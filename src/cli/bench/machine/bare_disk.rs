//! The disk without a store: durable writes, back to back, over blocks that are already written.

use std::path::Path;
use std::time::{Duration, Instant};

use colestore_runtime::{AlignedBuf, Backend, Disk, FileKind};

use crate::IoBackend;
use crate::cli::bench::latency::{Latencies, Summary};
use crate::cli::{Failure, Result};
use colestore_workload::Random;

const SMALL_WRITE_LEN: usize = 8 << 10;
const FILE_LEN: usize = 4 << 20;

pub(in crate::cli::bench) struct BareDisk {
    /// Writes of 8 KiB, by each method that this machine has. The first is the one that the store's log uses.
    pub(in crate::cli::bench) small: Vec<DiskRate>,
    /// Writes as large as a block, by the log's method, if a block is larger than 8 KiB.
    pub(in crate::cli::bench) block_sized: Option<DiskRate>,
}

pub(in crate::cli::bench) struct DiskRate {
    pub(in crate::cli::bench) method: &'static str,
    pub(in crate::cli::bench) write_len: usize,
    pub(in crate::cli::bench) syncs_per_s: f64,
    pub(in crate::cli::bench) latency: Summary,
}

impl BareDisk {
    /// Spends `each` on each kind of write. The store's back end, and not a race, decides which method comes first, so
    /// that every run with the same settings reports the same one.
    pub(in crate::cli::bench) fn measure(
        directory: &Path,
        each: Duration,
        store_backend: IoBackend,
        block_bytes: u64,
    ) -> Result<Self> {
        let mut backends = vec![Backend::Sync];
        if Disk::real(Backend::Uring, None).backend() == Backend::Uring {
            backends.insert(usize::from(store_backend != IoBackend::Uring), Backend::Uring);
        }
        let measure = |backend, write_len| {
            measure(directory, each, backend, write_len)
                .map_err(|error| Failure::failed(error).at("cannot measure the disk"))
        };
        let small = backends.iter().map(|backend| measure(*backend, SMALL_WRITE_LEN)).collect::<Result<_>>()?;
        let block_len = (block_bytes.min(FILE_LEN as u64) as usize).next_multiple_of(SMALL_WRITE_LEN);
        let block_sized = (block_len > SMALL_WRITE_LEN).then(|| measure(backends[0], block_len)).transpose()?;
        Ok(Self { small, block_sized })
    }
}

fn measure(
    directory: &Path,
    duration: Duration,
    backend: Backend,
    write_len: usize,
) -> colestore_runtime::Result<DiskRate> {
    let disk = Disk::real(backend, None);
    let path = directory.join(format!("bench-{:016x}.tmp", disk.entropy()));
    let file = disk.create(&path, FileKind::Log)?;
    disk.remove(&path)?;
    let mut queue = disk.queue(&[]);
    let mut bytes = AlignedBuf::zeroed(FILE_LEN);
    Random::new(0).fill(&mut bytes);
    queue.write(&file, 0, &bytes)?;
    queue.sync(&[&file])?;

    let mut latencies = Latencies::new();
    let started = Instant::now();
    let mut writes = 0;
    while writes == 0 || started.elapsed() < duration {
        let at = writes % (FILE_LEN / write_len) * write_len;
        let start = Instant::now();
        queue.write_durable(&file, at as u64, &bytes[..write_len], || ()).0?;
        latencies.record_since(start);
        writes += 1;
    }
    Ok(DiskRate {
        method: if backend == Backend::Uring { "io_uring, durable" } else { "pwrite and fdatasync" },
        write_len,
        syncs_per_s: writes as f64 / started.elapsed().as_secs_f64(),
        latency: latencies.finish(),
    })
}
