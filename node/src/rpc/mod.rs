//! The JSON-RPC server: its limits, and the table of its methods.
//!
//! Every method runs on a thread that may block, a few at a time, so that clients cannot starve consensus.
//! Every block that a method sees is final, so `pending`, `safe` and `finalized` mean `latest`.

mod blocks;
mod call;
mod error;
mod http;
mod proof;
mod shapes;
mod state;

use std::net::SocketAddr;
use std::sync::Arc;

use alloy_primitives::{Address, B256, Bytes, U64};
use anyhow::Context;
use jsonrpsee::RpcModule;
use jsonrpsee::server::{BatchRequestConfig, Server, ServerConfig, ServerHandle};
use jsonrpsee::types::ErrorObjectOwned;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;

use self::error::{Error, Result};
use crate::chain::Chain;
use crate::consensus::Marshal;
use crate::origin::Origin;

const MAX_CONNECTIONS: u32 = 128;
const MAX_BATCH_CALLS: u32 = 256;
const MAX_REQUEST_BYTES: u32 = 1 << 20;
const MAX_REPLY_BYTES: u32 = 16 << 20;
const MAX_RUNNING_CALLS: usize = 8;

const VERSION: &str = concat!("colestore-node/v", env!("CARGO_PKG_VERSION"));

/// What the methods work with.
pub struct Api {
    pub chain: Arc<Chain>,
    /// Has the finality certificates. Without it, only the methods that need none work.
    pub marshal: Option<Marshal>,
    pub gossip: mpsc::Sender<Bytes>,
}

/// Serves until the handle is dropped, and returns the address with its real port.
pub async fn start(address: SocketAddr, cors: &[Origin], api: Api) -> anyhow::Result<(ServerHandle, SocketAddr)> {
    let config = ServerConfig::builder()
        .http_only()
        .max_connections(MAX_CONNECTIONS)
        .set_batch_request_config(BatchRequestConfig::Limit(MAX_BATCH_CALLS))
        .max_request_body_size(MAX_REQUEST_BYTES)
        .max_response_body_size(MAX_REPLY_BYTES)
        .build();
    let middleware = tower::ServiceBuilder::new().layer(http::cors(cors.into()));
    let server = Server::builder().set_config(config).set_http_middleware(middleware).build(address).await;
    let server = server.with_context(|| format!("cannot listen for JSON-RPC on {address}"))?;
    let address = server.local_addr()?;

    let mut methods = Methods { module: RpcModule::new(api), running: Arc::new(Semaphore::new(MAX_RUNNING_CALLS)) };
    methods.add("web3_clientVersion", |_, _| Ok(VERSION));
    methods.add("net_version", |api, _| Ok(api.chain.id.to_string()));
    methods.add("eth_chainId", |api, _| Ok(U64::from(api.chain.id)));
    methods.add("eth_blockNumber", |api, _| Ok(U64::from(api.chain.height())));
    methods.add("eth_syncing", |api, _| Ok(api.syncing()));
    methods.add("eth_accounts", |_, _| Ok(Vec::<Address>::new()));
    methods.add("eth_gasPrice", |api, _| Ok(api.gas_price()));
    methods.add("eth_maxPriorityFeePerGas", |_, _| Ok(U64::from(blocks::SUGGESTED_TIP)));
    methods.add("eth_feeHistory", |api, params| api.fee_history(params.get(0)?, params.get(1)?, params.get(2)?));
    methods.add("eth_getBalance", |api, params| api.balance(params.get(0)?, params.get(1)?));
    methods.add("eth_getCode", |api, params| api.code(params.get(0)?, params.get(1)?));
    methods.add("eth_getStorageAt", |api, params| api.storage(params.get(0)?, params.get(1)?, params.get(2)?));
    methods.add("eth_getTransactionCount", |api, params| api.transaction_count(params.get(0)?, params.get(1)?));
    methods.add("eth_call", |api, params| api.prepare_call(params)?.output());
    methods.add("eth_estimateGas", |api, params| api.prepare_call(params)?.estimate_gas());
    methods.add("eth_createAccessList", |api, params| api.prepare_call(params)?.access_list());
    methods.add("eth_sendRawTransaction", |api, params| api.send(params.get(0)?));
    methods.add("eth_getTransactionByHash", |api, params| api.transaction(params.get(0)?));
    methods.add("eth_getTransactionReceipt", |api, params| api.receipt(params.get(0)?));
    methods.add("eth_getBlockByNumber", |api, params| api.block(params.get(0)?, params.get(1)?));
    methods.add("eth_getBlockByHash", |api, params| api.block(params.get::<B256>(0)?.into(), params.get(1)?));
    methods.add("eth_getBlockReceipts", |api, params| api.block_receipts(params.get(0)?));
    methods.add("eth_getLogs", |api, params| api.logs(params.get(0)?));
    methods.add::<()>("eth_getProof", |_, _| {
        Err(Error::unsupported(
            "the stateRoot is colestore's digest, not a Patricia trie's root; use colestore_getProof",
        ))
    });
    methods.add("colestore_getProof", |api, params| api.proof(params.get(0)?, params.get(1)?, params.get(2)?));
    methods.add("colestore_getCertificate", |api, _| api.certificate());
    Ok((server.start(methods.module), address))
}

impl Api {
    fn send(&self, bytes: Bytes) -> Result<B256> {
        let transaction = self.chain.admit(&bytes)?;
        // If the queue is full, the transaction waits until this validator leads.
        drop(self.gossip.try_send(bytes));
        Ok(transaction.hash())
    }
}

/// Waits for one of the node's async parts, from a method's thread.
fn wait<T>(future: impl Future<Output = T>) -> T {
    Handle::current().block_on(future)
}

/// A call's parameters, by position.
struct Params(Vec<Value>);

impl Params {
    /// A parameter that is left out reads as `null`.
    fn get<T: DeserializeOwned>(&self, position: usize) -> Result<T> {
        T::deserialize(self.0.get(position).unwrap_or(&Value::Null))
            .map_err(|error| Error::invalid_params(format!("invalid argument {position}: {error}")))
    }
}

struct Methods {
    module: RpcModule<Api>,
    running: Arc<Semaphore>,
}

impl Methods {
    fn add<T: Serialize + 'static>(&mut self, name: &'static str, method: fn(&Api, &Params) -> Result<T>) {
        self.add_json(name, Arc::new(move |api, params| Ok(serde_json::to_value(method(api, params)?)?)));
    }

    fn add_json(&mut self, name: &'static str, method: Arc<JsonMethod>) {
        let running = self.running.clone();
        let registered = self.module.register_async_method(name, move |params, api, _| {
            let call = run(method.clone(), running.clone(), api, params);
            async { call.await.map_err(|Error(error)| -> ErrorObjectOwned { error }) }
        });
        registered.expect("each method has its own name");
    }
}

type JsonMethod = dyn Fn(&Api, &Params) -> Result<Value> + Send + Sync;

async fn run(
    method: Arc<JsonMethod>,
    running: Arc<Semaphore>,
    api: Arc<Api>,
    params: jsonrpsee::types::Params<'static>,
) -> Result<Value> {
    let params = Params(params.parse::<Option<_>>().map_err(Error)?.unwrap_or_default());
    // The thread holds the permit, since it runs on even if the client has gone.
    let permit = running.acquire_owned().await?;
    spawn_blocking(move || {
        let _permit = permit;
        method(&api, &params)
    })
    .await?
}
