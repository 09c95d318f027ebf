//! `load`: keeps a number of transactions in flight from the test accounts, and times each until it is in a final block.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, B256, Bytes, TxKind, U64, U256, keccak256};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::token;
use crate::client::Client;
use crate::wallet::{self, TEST_KEYS};

const BATCH_TRANSACTIONS: usize = 100;
const POLL_TIME: Duration = Duration::from_millis(10);

/// The run fails if no transaction becomes final for this long.
const STALL_TIME: Duration = Duration::from_secs(60);

/// 1,000 gwei, which is far above the base fee unless blocks stay more than half full.
const MAX_FEE: u128 = 1_000_000_000_000;

#[derive(clap::Args)]
pub struct Flags {
    /// A validator's JSON-RPC, such as http://127.0.0.1:8545
    url: String,
    /// How long to send for
    #[arg(long, default_value_t = 30, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// How many transactions may be sent and not yet final
    #[arg(long, default_value_t = 2000, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=8000))]
    in_flight: u32,
    /// Send at most N transactions a second
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How many accounts are paid. They are those of `init --extra-accounts`
    #[arg(long, default_value_t = 1_000_000, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    accounts: u64,
    /// The share of token transfers
    #[arg(long, default_value_t = 50, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100))]
    token_percent: u32,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    transactions: usize,
    transactions_per_s: f64,
    finality_p50_ms: u64,
    finality_p99_ms: u64,
    finality_max_ms: u64,
}

#[derive(Deserialize)]
struct BlockHashes {
    transactions: Vec<B256>,
}

struct Load {
    client: Client,
    chain_id: u64,
    /// For each test account, the nonce of its next transaction.
    nonces: Vec<u64>,
    signed: usize,
    /// When each transaction that is not final yet was sent.
    in_flight: HashMap<B256, Instant>,
    /// The newest block that has been read.
    height: u64,
    last_progress: Instant,
    times_to_finality: Vec<Duration>,
}

pub fn load(flags: &Flags) -> Result<()> {
    let senders = TEST_KEYS.map(wallet::address);
    let mut load = Load::connect(&flags.url, &senders)?;
    let token = senders[0].create(load.nonces[0]);
    let creation = load.sign(TxKind::Create, 0, token::creation_code(&senders), 1_000_000);
    load.send(vec![creation])?;
    load.finish()?;
    let code: Bytes = load.client.call("eth_getCode", json!([token]))?;
    ensure!(!code.is_empty(), "the token could not be deployed");
    load.times_to_finality.clear();

    let started = Instant::now();
    let mut sent = 0;
    while started.elapsed() < Duration::from_secs(flags.seconds.into()) {
        let room = (flags.in_flight as usize - load.in_flight.len()).min(BATCH_TRANSACTIONS);
        let due = flags.rate.map_or(usize::MAX, |rate| (started.elapsed().as_secs_f64() * f64::from(rate)) as usize);
        // Under a rate, it waits until a tenth of a second's transactions are due, so that requests stay few.
        let least = flags.rate.map_or(0, |rate| rate as usize / 10);
        let count = if due - sent < least { 0 } else { room.min(due - sent) };
        sent += count;
        let batch = (0..count).map(|_| load.next_transfer(flags, token)).collect();
        load.send(batch)?;
        load.read_blocks()?;
    }
    load.finish()?;
    let elapsed = started.elapsed();

    let mut times = load.times_to_finality;
    times.sort_unstable();
    let percentile = |percent: usize| {
        times.get(times.len().saturating_sub(1) * percent / 100).map_or(0, |time| time.as_millis() as u64)
    };
    let report = Report {
        transactions: times.len(),
        transactions_per_s: (times.len() as f64 / elapsed.as_secs_f64() * 10.0).round() / 10.0,
        finality_p50_ms: percentile(50),
        finality_p99_ms: percentile(99),
        finality_max_ms: percentile(100),
    };
    if flags.json {
        println!("{}", serde_json::to_string(&report)?);
    } else {
        print!("{}", toml::to_string(&report)?);
    }
    Ok(())
}

impl Load {
    fn connect(url: &str, senders: &[Address]) -> Result<Self> {
        let client = Client::new(url, STALL_TIME)?;
        let nonce = |sender| Ok(client.call::<U64>("eth_getTransactionCount", json!([sender, "pending"]))?.to());
        Ok(Self {
            chain_id: client.call::<U64>("eth_chainId", json!([]))?.to(),
            nonces: senders.iter().map(nonce).collect::<Result<_>>()?,
            signed: 0,
            in_flight: HashMap::new(),
            height: client.height()?,
            last_progress: Instant::now(),
            times_to_finality: Vec::new(),
            client,
        })
    }

    fn next_transfer(&mut self, flags: &Flags, token: Address) -> Bytes {
        let recipient = wallet::extra_account(rand::random_range(0..flags.accounts));
        match rand::random_range(0..100) < flags.token_percent {
            true => self.sign(token.into(), 0, token::transfer(recipient, 1), 60_000),
            false => self.sign(recipient.into(), 1, Bytes::new(), 21_000),
        }
    }

    /// The test accounts take turns.
    fn sign(&mut self, to: TxKind, wei: u64, input: Bytes, gas_limit: u64) -> Bytes {
        let sender = self.signed % TEST_KEYS.len();
        let transaction = TxEip1559 {
            chain_id: self.chain_id,
            nonce: self.nonces[sender],
            gas_limit,
            max_fee_per_gas: MAX_FEE,
            to,
            value: U256::from(wei),
            input,
            ..TxEip1559::default()
        };
        self.signed += 1;
        self.nonces[sender] += 1;
        wallet::sign(TEST_KEYS[sender], transaction)
    }

    fn send(&mut self, batch: Vec<Bytes>) -> Result<()> {
        if batch.is_empty() {
            thread::sleep(POLL_TIME);
            return Ok(());
        }
        let now = Instant::now();
        self.in_flight.extend(batch.iter().map(|transaction| (keccak256(transaction), now)));
        let params = batch.into_iter().map(|transaction| json!([transaction])).collect();
        for reply in self.client.batch("eth_sendRawTransaction", params)? {
            reply.context("the node refused a transaction from a test account")?;
        }
        Ok(())
    }

    /// Notes the transactions in the blocks that have become final since the last call.
    fn read_blocks(&mut self) -> Result<()> {
        let next = |load: &Self| json!([U64::from(load.height + 1), false]);
        while let Some(block) = self.client.call::<Option<BlockHashes>>("eth_getBlockByNumber", next(self))? {
            self.height += 1;
            for sent in block.transactions.iter().filter_map(|hash| self.in_flight.remove(hash)) {
                self.last_progress = Instant::now();
                self.times_to_finality.push(self.last_progress - sent);
            }
        }
        ensure!(self.last_progress.elapsed() < STALL_TIME, "no transaction has become final for {STALL_TIME:?}");
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        while !self.in_flight.is_empty() {
            thread::sleep(POLL_TIME);
            self.read_blocks()?;
        }
        Ok(())
    }
}
