//! `devnet`: runs each validator of a directory as a process, until a signal stops them all.

use std::fs::OpenOptions;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures::FutureExt;

use super::{files, init};
use crate::client::Client;
use crate::config::Config;
use crate::wallet::{self, TEST_KEYS};

const POLL_TIME: Duration = Duration::from_millis(200);

/// A validator's process, which ends when this is dropped.
struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    fn start(dir: &Path, cors: &[String]) -> Result<Self> {
        let log = dir.join("node.log");
        let file = files::as_owner_of(dir, || Ok(OpenOptions::new().create(true).append(true).open(&log)?));
        let file = file.with_context(|| format!("cannot write {}", log.display()))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["run", "--stop-with-parent"]).arg(dir).stdin(Stdio::null()).stderr(file);
        command.args(cors.iter().flat_map(|origin| ["--cors", origin.as_str()]));
        Ok(Self { child: command.spawn()?, log })
    }

    /// Why it has ended, if it has.
    fn ending(&mut self) -> Option<String> {
        let status = self.child.try_wait().ok()??;
        // A full disk takes no more of the log either.
        if let Err(cause) = files::check_disks(self.log.parent()?) {
            return Some(format!("a validator has ended ({status}): {cause:#}"));
        }
        let log = std::fs::read_to_string(&self.log).unwrap_or_default();
        let last_line = log.lines().last().unwrap_or_default();
        Some(format!("a validator has ended ({status}); the last line of {} is: {last_line}", self.log.display()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

pub fn devnet(dir: &Path, flags: &init::Flags) -> Result<()> {
    if init::is_new(dir) {
        init::init(dir, flags)?;
    } else {
        println!("going on with the network in {}, with the settings that it has", dir.display());
    }
    let config = Config::read(&std::path::absolute(dir)?.join("0"))?;
    let clients = config.validators.iter().map(|validator| Client::new(&validator.rpc_url, Duration::from_secs(1)));
    let clients: Vec<_> = clients.collect::<Result<_>>()?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut stop = runtime.block_on(async { super::stop_signal().map(FutureExt::boxed) })?;
    let mut pause_or_stop = || runtime.block_on(async { tokio::time::timeout(POLL_TIME, &mut stop).await.is_ok() });

    let start = |index: usize| Process::start(&config.dir.with_file_name(index.to_string()), &flags.cors);
    let mut processes: Vec<_> = (0..clients.len()).map(start).collect::<Result<_>>()?;
    let mut is_ready = false;
    while !pause_or_stop() {
        if !is_ready {
            let all_answer = clients.iter().all(|client| client.height().is_ok_and(|height| height > 0));
            if let Some(ending) = processes.iter_mut().find_map(Process::ending) {
                bail!(ending);
            }
            is_ready = all_answer;
            if is_ready {
                print_guide(&config);
            }
        }
        // The others go on without one that is killed, so that a user can try just that.
        processes.retain_mut(|process| process.ending().inspect(|ending| eprintln!("{ending}")).is_none());
        ensure!(!processes.is_empty(), "all validators have ended");
    }
    Ok(())
}

fn print_guide(config: &Config) {
    println!("chain id {}", config.genesis.chain_id);
    println!("genesis hash {}", config.genesis.block().hash());
    for (index, validator) in config.validators.iter().enumerate() {
        println!("validator {index}: JSON-RPC {}, store {}", validator.rpc_url, validator.store_url);
    }
    let funded = |key| {
        let client = Client::new(&config.validators[0].rpc_url, Duration::from_secs(1)).ok()?;
        let balance: alloy_primitives::U256 =
            client.call("eth_getBalance", serde_json::json!([wallet::address(key)])).ok()?;
        (!balance.is_zero()).then_some(key)
    };
    for key in TEST_KEYS.into_iter().filter(|_| config.funds_test_accounts).filter_map(funded) {
        println!("funded account {}, public test key {key}", wallet::address(key));
    }
    println!("ready: each validator's log is its node.log, and Ctrl-C stops them all");
}
