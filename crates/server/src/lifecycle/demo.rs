//! `serve --demo`: a made-up chain and its readers. They call the server as a client would, so every metric moves.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use colestore_engine::{Error, Height, Options, Result};
use tonic::Status;

use crate::net::router::{Admission, Router};
use crate::state::{Peer, Session, Shared};
use crate::wire::pb::{self, store_client::StoreClient};

/// The metadata of every block, which tells a demo's store from one that matters.
const MARK: &[u8] = b"colestore demo";

const KEYS: u32 = 200_000;
const BLOCK_TIME: Duration = Duration::from_millis(100);
const READ_PAUSE: Duration = Duration::from_millis(5);

/// Keeps a demo that is left running from filling the disk.
const KEEP_BLOCKS: u64 = 1000;

type Client = StoreClient<Router>;

/// Refuses a store that holds real blocks. It opens the store read-only, since opening it with the demo's settings could
/// already change its retention.
pub(super) fn check_store(dir: &Path) -> Result<()> {
    let newest = match Options::new().read_only(true).open(dir) {
        Ok(store) => store.snapshot().height().map(|height| store.snapshot().block(height)).transpose()?,
        Err(Error::NoStore { .. }) => None,
        Err(error) => return Err(error),
    };
    if newest.is_some_and(|block| block.metadata != MARK) {
        let cause = "holds blocks that the demo did not make; give --demo a new directory";
        return Err(Error::InvalidInput(format!("{} {cause}", dir.display())));
    }
    Ok(())
}

/// Starts the demo on the calling serving core.
pub(super) fn spawn(shared: Arc<Shared>) {
    tokio::task::spawn_local(run(Session::new(shared, Peer::Demo)));
}

async fn run(session: Rc<Session>) {
    let stopping = session.shared.stopping();
    let client = StoreClient::new(Router::new(session, Admission::Internal));
    tokio::select! {
        () = stopping => {}
        () = repeat(client.clone(), BLOCK_TIME, write) => {}
        () = repeat(client.clone(), READ_PAUSE, read) => {}
        () = repeat(client, 30 * BLOCK_TIME, prune) => {}
    }
}

async fn repeat(mut client: Client, pause: Duration, step: impl AsyncFn(&mut Client, u64) -> Result<(), Status>) {
    for round in 0.. {
        // A read may name a height that was just rewound. A dashboard should show a few errors too.
        if let Err(status) = step(&mut client, round).await {
            tracing::debug!(%status, "a demo call failed");
        }
        tokio::time::sleep(pause).await;
    }
}

/// Low numbers are drawn more often, as a few contracts are on a real chain.
fn key() -> Bytes {
    format!("account-{}", fastrand::u32(..=fastrand::u32(..KEYS))).into()
}

fn block(height: Height) -> Option<pb::Block> {
    let value = || (fastrand::u8(..50) > 0).then(|| fastrand::u64(..).to_string().into());
    let writes = (0..fastrand::usize(200..2000)).map(|_| pb::Write { key: key(), value: value() }).collect();
    Some(pb::Block { height, writes, metadata: Bytes::from_static(MARK) })
}

async fn tip(client: &mut Client) -> Result<Height, Status> {
    Ok(client.status(pb::StatusRequest {}).await?.into_inner().height.unwrap_or(0))
}

async fn write(client: &mut Client, round: u64) -> Result<(), Status> {
    let tip = tip(client).await?;
    let block = block(tip.saturating_add(1));
    if round % 50 == 13 {
        client.rewind(pb::RewindRequest { height: Some(tip.saturating_sub(fastrand::u64(1..6))) }).await?;
    } else if round % 4 == 3 {
        let proposal = client.propose(pb::ProposeRequest { block, ..Default::default() }).await?.into_inner().proposal;
        client.commit_proposal(pb::CommitProposalRequest { proposal }).await?;
    } else {
        client.commit(pb::CommitRequest { block, parent_digest: None }).await?;
    }
    Ok(())
}

async fn read(client: &mut Client, round: u64) -> Result<(), Status> {
    for _ in 0..4 {
        client.get(pb::GetRequest { key: key(), view: None }).await?;
    }
    match round % 20 {
        0 => drop(client.prove(pb::ProveRequest { key: key(), ..Default::default() }).await?),
        4 | 14 => {
            drop(client.get_many(pb::GetManyRequest { keys: [(); 100].map(|()| key()).into(), view: None }).await?)
        }
        8 => {
            let request = pb::ScanRequest { start: key(), limit: 100, ..Default::default() };
            let mut pairs = client.scan(request).await?.into_inner();
            while pairs.message().await?.is_some() {}
        }
        12 => {
            let request = pb::HistoryRequest { key: key(), ..Default::default() };
            let mut versions = client.history(request).await?.into_inner();
            while versions.message().await?.is_some() {}
        }
        16 => {
            let height = Some(tip(client).await?.saturating_sub(fastrand::u64(..100)));
            client.get(pb::GetRequest { key: key(), view: Some(pb::View { base: None, height }) }).await?;
        }
        _ => {}
    }
    Ok(())
}

async fn prune(client: &mut Client, round: u64) -> Result<(), Status> {
    if round % 10 == 1 {
        client.prune(pb::PruneRequest { keep_blocks: KEEP_BLOCKS }).await?;
    }
    Ok(())
}
