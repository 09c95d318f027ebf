//! The JSON-RPC server and its limits. `methods` has the table of what it serves.
//!
//! Every method runs on a thread that may block, a few at a time, so that clients cannot starve consensus.
//! Every block that a method sees is final, so `pending`, `safe` and `finalized` mean `latest`.

mod blocks;
mod call;
mod error;
mod events;
mod http;
mod methods;
mod proof;
mod reply;
mod shapes;
mod state;
mod trace;
mod websocket;

use std::net::SocketAddr;
use std::sync::Arc;

use alloy_primitives::{B256, Bytes};
use alloy_rpc_types_eth::state::EvmOverrides;
use anyhow::Context;
use jsonrpsee::Extensions;
use jsonrpsee::server::middleware::rpc::RpcServiceBuilder;
use jsonrpsee::server::{BatchRequestConfig, Server, ServerConfig, ServerHandle};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;
use tower::{ServiceBuilder, service_fn};

use self::error::{Error, Result};
use self::events::Cursors;
use self::http::Calls;
use self::methods::Redirect;
use crate::chain::Chain;
use crate::consensus::Marshal;

const MAX_CONNECTIONS: u32 = 128;
const MAX_WEBSOCKETS: usize = 64;
const MAX_BATCH_CALLS: u32 = 256;
const MAX_REQUEST_BYTES: u32 = 1 << 20;
const MAX_RUNNING_CALLS: usize = 8;

/// What the methods work with.
pub struct Api {
    chain: Arc<Chain>,
    /// Has the finality certificates. Without it, only the methods that need none work.
    marshal: Option<Marshal>,
    gossip: mpsc::Sender<Bytes>,
    /// The pages that may call, beside those on `localhost`.
    origins: Vec<String>,
    filters: Cursors,
    websockets: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

/// Serves until the handle is dropped, and returns the address with its real port.
pub async fn start(address: SocketAddr, api: Api) -> anyhow::Result<(ServerHandle, SocketAddr)> {
    let api = Arc::new(api);
    let methods = methods::module(api.clone())?;
    let http_layers = ServiceBuilder::new().layer(api.clone().cors()).layer_fn(move |calls: Calls| {
        let api = api.clone();
        service_fn(move |request| api.clone().serve_http(request, calls.clone()))
    });
    let config = ServerConfig::builder()
        .http_only()
        .max_connections(MAX_CONNECTIONS)
        .set_batch_request_config(BatchRequestConfig::Limit(MAX_BATCH_CALLS))
        .max_request_body_size(MAX_REQUEST_BYTES)
        .max_response_body_size(error::MAX_REPLY_BYTES as u32)
        .build();
    let builder = Server::builder()
        .set_config(config)
        .set_http_middleware(http_layers.layer(Calls::layer()))
        .set_rpc_middleware(RpcServiceBuilder::new().layer_fn(Redirect));
    let server = builder.build(address).await.with_context(|| format!("cannot listen for JSON-RPC on {address}"))?;
    let address = server.local_addr()?;
    Ok((server.start(methods), address))
}

impl Api {
    pub fn new(chain: Arc<Chain>, marshal: Option<Marshal>, gossip: mpsc::Sender<Bytes>, origins: Vec<String>) -> Self {
        let [websockets, running] = [MAX_WEBSOCKETS, MAX_RUNNING_CALLS].map(|limit| Arc::new(Semaphore::new(limit)));
        Self { chain, marshal, gossip, origins, filters: Cursors::for_filters(), websockets, running }
    }

    async fn run<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // The thread holds the permit, since it runs on even if the client has gone.
        let permit = self.running.clone().acquire_owned().await?;
        spawn_blocking(move || (work(&self), permit).0).await?
    }

    fn send(&self, bytes: Bytes) -> Result<B256> {
        let transaction = self.chain.admit(&bytes)?;
        // If the queue is full, the transaction waits until this validator leads.
        drop(self.gossip.try_send(bytes));
        Ok(transaction.hash())
    }

    fn drop_reason(&self, hash: B256) -> Result<Option<&'static str>> {
        // It may have been sent again, or another leader may have taken it.
        if self.transaction(hash)?.is_some() {
            return Ok(None);
        }
        Ok(self.chain.pool.lock().dropped.after(0).rfind(|(dropped, _)| *dropped == hash).map(|(_, reason)| *reason))
    }
}

/// Waits for one of the node's async parts, from a method's thread.
fn wait<T>(future: impl Future<Output = T>) -> T {
    Handle::current().block_on(future)
}

/// A call's parameters, by position, and what its connection adds.
struct Params {
    values: Vec<Value>,
    connection: Extensions,
}

impl Params {
    fn parse(params: &jsonrpsee::types::Params<'_>, connection: Extensions) -> Result<Self> {
        Ok(Self { values: params.parse::<Option<_>>().map_err(Error)?.unwrap_or_default(), connection })
    }

    /// A parameter that is left out reads as `null`.
    fn get<T: DeserializeOwned>(&self, position: usize) -> Result<T> {
        T::deserialize(self.values.get(position).unwrap_or(&Value::Null))
            .map_err(|error| Error::invalid_params(format!("invalid argument {position}: {error}")))
    }

    fn overrides(&self) -> Result<EvmOverrides> {
        Ok(EvmOverrides::new(self.get(2)?, self.get(3)?))
    }

    fn subscriptions(&self) -> Result<&Arc<Cursors>> {
        self.connection.get().ok_or_else(|| Error::unsupported("notifications not supported"))
    }
}
