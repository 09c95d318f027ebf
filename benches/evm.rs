//! Replays recorded mainnet blocks on a warm store, with a durable commit, and on revm's in-memory database.
//!
//! `cargo bench --bench evm [-- BLOCK_DIR...]`. The blocks default to `mainnet-blocks` under `COLESTORE_TEST_DATA`, and
//! the stores go under `TMPDIR` if that is set, or else under `target/`.
//!
//! The pre-state lies in a run on disk, so reads go through the filters, the index and the page cache. Both sides start
//! with analysed code and known senders, and take turns. A time is the median of the rounds. The bloom and the receipts
//! root are checked after the clock stops: their cost is the same on both sides and would flatter the ratio.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs};

use colestore::evm::CodeCache;
use colestore::evm::harness::{Recording, execute};
use colestore::{Block, Store};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const WARM_UP_ROUNDS: usize = 3;
const ROUNDS: usize = 31;

fn main() -> Result<()> {
    let mut recordings = block_dirs()?.iter().map(|dir| Ok(Recording::read(dir)?)).collect::<Result<Vec<_>>>()?;
    recordings.sort_by_key(|recording| recording.block.number());
    println!("{:>9} {:>6} {:>6} {:>10} {:>9} {:>6}", "block", "txs", "Mgas", "memory ms", "store ms", "ratio");
    let mut total = (0, 0, Duration::ZERO, Duration::ZERO);
    for recording in &recordings {
        let (block, (memory, store)) = (&recording.block, measure(recording)?);
        let row = (block.transaction_count(), block.gas_used(), memory, store);
        print_row(&block.number().to_string(), row);
        total = (total.0 + row.0, total.1 + row.1, total.2 + memory, total.3 + store);
    }
    print_row("all", total);
    Ok(())
}

fn block_dirs() -> Result<Vec<PathBuf>> {
    let given: Vec<PathBuf> = env::args().skip(1).filter(|arg| !arg.starts_with("--")).map(PathBuf::from).collect();
    if !given.is_empty() {
        return Ok(given);
    }
    let data = env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into());
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(data).join("mainnet-blocks");
    let entries =
        fs::read_dir(&root).map_err(|error| format!("{}: {error}; set COLESTORE_TEST_DATA", root.display()))?;
    Ok(entries.flatten().map(|entry| entry.path()).filter(|path| path.is_dir()).collect())
}

fn print_row(name: &str, (transactions, gas, memory, store): (usize, u64, Duration, Duration)) {
    let (memory, store) = (memory.as_secs_f64() * 1e3, store.as_secs_f64() * 1e3);
    let (gas, ratio) = (gas as f64 / 1e6, store / memory);
    println!("{name:>9} {transactions:>6} {gas:>6.1} {memory:>10.3} {store:>9.3} {ratio:>6.2}");
}

/// The median times in memory and on the store.
fn measure(recording: &Recording) -> Result<(Duration, Duration)> {
    let (fork, block) = (recording.fork()?, &recording.block);
    let dir = tempfile::tempdir_in(env::var_os("TMPDIR").unwrap_or_else(|| env!("CARGO_TARGET_TMPDIR").into()))?;
    let store = store_with_pre_state(recording, dir.path())?;
    let (code, pre_state) = (CodeCache::default(), recording.pre_state_in_memory());
    let (mut in_memory, mut on_store) = (Vec::new(), Vec::new());
    for _ in 0..WARM_UP_ROUNDS + ROUNDS {
        let mut db = pre_state.clone();
        let start = Instant::now();
        let receipts = execute(&mut db, fork, block)?;
        in_memory.push(start.elapsed());
        receipts.check(fork, block)?;

        let start = Instant::now();
        let receipts = recording.commit(&store, &code)?;
        on_store.push(start.elapsed());
        receipts.check(fork, block)?;
        store.rewind(block.number() - 1)?;
        store.wait_for_merges()?;
    }
    Ok((median(&mut in_memory[WARM_UP_ROUNDS..]), median(&mut on_store[WARM_UP_ROUNDS..])))
}

/// Other keys follow the pre-state: two full groups, which push it to disk and fill the waiting group, then half a group.
fn store_with_pre_state(recording: &Recording, dir: &Path) -> Result<Store> {
    let store = Store::open(dir)?;
    let (first, group) =
        (recording.block.number().checked_sub(4).ok_or("the block is too early")?, store.params().group_size);
    store.commit(&recording.pre_state(first)?)?;
    let mut rng = fastrand::Rng::with_seed(1);
    for (height, writes) in (first + 1..).zip([group, group, group / 2]) {
        let mut block = Block::new(height);
        for _ in 0..writes {
            let address: [u8; 20] = std::array::from_fn(|_| rng.u8(..));
            // An account with a nonce of 1 and no balance.
            block.put(colestore::evm::layout::account_key(address.into()), [0xc2, 0x01, 0x80]);
        }
        store.commit(&block)?;
    }
    store.wait_for_merges()?;
    assert!(store.status().levels.iter().any(|level| level.runs > 0), "the pre-state is still in memory");
    Ok(store)
}

fn median(times: &mut [Duration]) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}
