//! Logs, filters and subscriptions.
//!
//! A filter or a subscription is only a place in the chain's history. So nothing piles up for a client that is slow.

use std::collections::HashMap;
use std::mem::replace;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::{B256, U128};
use alloy_rpc_types_eth::{Filter, FilterBlockOption, Header, Log};
use parking_lot::Mutex;
use serde::Serialize;

use super::error::{Error, Result};
use super::{Api, Params, shapes};

const MAX_LOG_BLOCKS: u64 = 10_000;
const MAX_LOGS: usize = 10_000;
const MAX_LOG_BYTES: usize = 4 << 20;

/// One poll reads at most this many blocks, and the next goes on from there.
const MAX_POLLED_BLOCKS: u64 = 2048;

/// How many addresses and topics a filter that is kept may have in all.
const MAX_CRITERIA: usize = 1000;

const MAX_FILTERS: usize = 1024;
const MAX_SUBSCRIPTIONS: usize = 128;

/// A filter that is not polled for this long is forgotten.
const FILTER_LIFETIME: Duration = Duration::from_secs(300);

pub enum Interest {
    BlockHashes,
    Headers,
    Logs(Box<Filter>),
    PendingTransactions,
}

impl Interest {
    pub fn logs(filter: Filter) -> Result<Self> {
        if filter.address.len() + filter.topics.iter().map(|topics| topics.len()).sum::<usize>() > MAX_CRITERIA {
            return Err(Error::over_limit(format!("a filter may have at most {MAX_CRITERIA} addresses and topics")));
        }
        let is_backwards = filter.get_from_block().zip(filter.get_to_block()).is_some_and(|(from, to)| from > to);
        if is_backwards || filter.get_block_hash().is_some() {
            return Err(Error::invalid_params("invalid block range: give a rising one, and no blockHash"));
        }
        Ok(Self::Logs(Box::new(filter)))
    }

    pub fn of_subscription(params: &Params) -> Result<Self> {
        match params.get::<String>(0)?.as_str() {
            "newHeads" => Ok(Self::Headers),
            "logs" => Self::logs(params.get::<Option<_>>(1)?.unwrap_or_default()),
            "newPendingTransactions" => Self::pending(params.get(1)?),
            other => Err(Error::unsupported(format!("no {other:?} subscription in eth namespace"))),
        }
    }

    pub fn pending(in_full: Option<bool>) -> Result<Self> {
        match in_full {
            Some(true) => Err(Error::invalid_params("only the hashes of pending transactions are supported")),
            _ => Ok(Self::PendingTransactions),
        }
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Event {
    Hash(B256),
    Header(Box<Header>),
    Log(Box<Log>),
}

/// How far a client has got.
struct Position {
    /// The next block, or for pending transactions how many have arrived.
    next: u64,
    /// How many matching logs of that block it has had.
    logs_seen: usize,
}

struct Cursor {
    interest: Interest,
    position: Mutex<Position>,
}

/// All clients' filters, or one connection's subscriptions.
pub struct Cursors {
    /// Each with the time of its last use.
    by_id: Mutex<HashMap<U128, (Arc<Cursor>, Instant)>>,
    limit: usize,
    lifetime: Duration,
}

impl Cursors {
    pub fn for_filters() -> Self {
        Self { by_id: Mutex::default(), limit: MAX_FILTERS, lifetime: FILTER_LIFETIME }
    }

    pub fn for_subscriptions() -> Self {
        Self { by_id: Mutex::default(), limit: MAX_SUBSCRIPTIONS, lifetime: Duration::MAX }
    }

    pub fn add(&self, api: &Api, interest: Interest) -> Result<U128> {
        let position = Mutex::new(Position { next: api.end_of(&interest), logs_seen: 0 });
        let mut by_id = self.by_id.lock();
        by_id.retain(|_, (_, used)| used.elapsed() < self.lifetime);
        if by_id.len() >= self.limit {
            return Err(Error::over_limit(format!("there are {} filters or subscriptions already", self.limit)));
        }
        let id = U128::from(rand::random::<u128>());
        by_id.insert(id, (Arc::new(Cursor { interest, position }), Instant::now()));
        Ok(id)
    }

    pub fn remove(&self, id: U128) -> bool {
        self.by_id.lock().remove(&id).is_some()
    }

    fn get(&self, id: U128) -> Result<Arc<Cursor>> {
        let mut by_id = self.by_id.lock();
        let found = by_id.get_mut(&id).filter(|(_, used)| used.elapsed() < self.lifetime);
        let (cursor, used) = found.ok_or_else(|| Error::refused("filter not found"))?;
        *used = Instant::now();
        Ok(cursor.clone())
    }

    /// Those that may have new events.
    pub fn behind(&self, api: &Api) -> Vec<U128> {
        let is_behind = |cursor: &Cursor| cursor.position.lock().next < api.end_of(&cursor.interest);
        self.by_id.lock().iter().filter(|(_, (cursor, _))| is_behind(cursor)).map(|(&id, _)| id).collect()
    }

    /// The next events, as many as one reply may have. A cursor whose blocks are pruned fails once, and is then gone.
    pub fn poll(&self, api: &Api, id: U128) -> Result<Vec<Event>> {
        let cursor = self.get(id)?;
        let events = api.advance(&cursor.interest, &mut cursor.position.lock());
        events.inspect_err(|_| _ = self.remove(id))
    }

    /// All logs in a filter's range, as `eth_getLogs` gives them.
    pub fn logs(&self, api: &Api, id: U128) -> Result<Vec<Event>> {
        match &self.get(id)?.interest {
            Interest::Logs(filter) => api.logs(filter),
            _ => Err(Error::refused("filter not found")),
        }
    }
}

impl Api {
    pub(super) fn logs(&self, filter: &Filter) -> Result<Vec<Event>> {
        let head = self.chain.head();
        let newest = head.header.number;
        let [from, to] = match filter.block_option {
            FilterBlockOption::AtBlockHash(hash) => [self.height_of(Some(hash.into()), &head.state)?; 2],
            FilterBlockOption::Range { from_block, to_block } => [
                self.block_number(from_block.unwrap_or_default(), newest)?,
                self.block_number(to_block.unwrap_or_default(), newest)?,
            ],
        };
        if from > to || to > newest {
            return Err(Error::invalid_params(format!("invalid block range {from} to {to}: the head is {newest}")));
        }
        if to - from >= MAX_LOG_BLOCKS {
            return Err(Error::over_limit(format!("the range may have at most {MAX_LOG_BLOCKS} blocks")));
        }
        let mut position = Position { next: from, logs_seen: 0 };
        let logs = self.read_logs(filter, &mut position, to + 1)?;
        let reached = position.next;
        if reached <= to {
            return Err(Error::over_limit(format!("too many logs by block {reached}; ask for a shorter range")));
        }
        Ok(logs)
    }

    /// The position of a client that has had everything.
    fn end_of(&self, interest: &Interest) -> u64 {
        match interest {
            Interest::PendingTransactions => self.chain.pool.lock().arrived.total(),
            _ => self.chain.height() + 1,
        }
    }

    fn advance(&self, interest: &Interest, position: &mut Position) -> Result<Vec<Event>> {
        let end = self.end_of(interest).min(position.next + MAX_POLLED_BLOCKS);
        let records = |position: &mut Position| (replace(&mut position.next, end)..end).map(|at| self.kept_record(at));
        match interest {
            Interest::PendingTransactions => {
                let pool = self.chain.pool.lock();
                let seen = replace(&mut position.next, pool.arrived.total());
                Ok(pool.arrived.after(seen).copied().map(Event::Hash).collect())
            }
            Interest::Logs(filter) => self.read_logs(filter, position, end),
            Interest::BlockHashes => records(position).map(|record| Ok(Event::Hash(record?.block.hash()))).collect(),
            Interest::Headers => records(position).map(|at| Ok(Event::Header(shapes::header(&*at?).into()))).collect(),
        }
    }

    /// Moves `position` up to the block `end`, or less far if the logs fill a reply.
    fn read_logs(&self, filter: &Filter, position: &mut Position, end: u64) -> Result<Vec<Event>> {
        let range = filter.get_from_block().unwrap_or(0)..=filter.get_to_block().unwrap_or(u64::MAX);
        let mut logs = Vec::new();
        let mut bytes = 0;
        for height in position.next..end {
            if range.contains(&height) {
                let record = self.kept_record(height)?;
                for log in shapes::logs(&record, filter).skip(position.logs_seen) {
                    bytes += log.inner.data.data.len();
                    // Gas keeps one log below the limit, so each reply makes progress.
                    if logs.len() == MAX_LOGS || bytes > MAX_LOG_BYTES {
                        return Ok(logs);
                    }
                    logs.push(Event::Log(log.into()));
                    position.logs_seen += 1;
                }
            }
            *position = Position { next: height + 1, logs_seen: 0 };
        }
        Ok(logs)
    }
}
