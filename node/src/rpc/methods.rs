//! The table of the methods, and how jsonrpsee's calls reach it.

use std::sync::Arc;

use alloy_primitives::{Address, B256, U64};
use jsonrpsee::RpcModule;
use jsonrpsee::server::middleware::rpc::{Batch, BatchEntry, Notification, Request, RpcServiceT};

use super::call::Purpose;
use super::error::{Error, Result};
use super::events::Interest;
use super::reply::{Json, json};
use super::{Api, Params, blocks};

const VERSION: &str = concat!("colestore-node/v", env!("CARGO_PKG_VERSION"));

const NO_TRIE: &str = "the stateRoot is colestore's digest, not a Patricia trie's root; use colestore_getProof";

fn answer(api: &Api, method: &str, params: &Params) -> Result<Json> {
    let by_hash = || params.get::<B256>(0).map(Into::into);
    match method {
        "web3_clientVersion" => json(VERSION),
        "net_version" => json(api.chain.id.to_string()),
        "net_listening" => json(true),
        "eth_chainId" => json(U64::from(api.chain.id)),
        "eth_blockNumber" => json(U64::from(api.chain.height())),
        "eth_syncing" => json(api.syncing()),
        "eth_accounts" => json(Vec::<Address>::new()),
        "eth_gasPrice" => json(api.gas_price()),
        "eth_maxPriorityFeePerGas" => json(U64::from(blocks::SUGGESTED_TIP)),
        "eth_feeHistory" => json(api.fee_history(params.get(0)?, params.get(1)?, params.get(2)?)?),

        "eth_getBalance" => json(api.balance(params.get(0)?, params.get(1)?)?),
        "eth_getCode" => json(api.code(params.get(0)?, params.get(1)?)?),
        "eth_getStorageAt" => json(api.storage(params.get(0)?, params.get(1)?, params.get(2)?)?),
        "eth_getTransactionCount" => json(api.transaction_count(params.get(0)?, params.get(1)?)?),
        "eth_getProof" => Err(Error::unsupported(NO_TRIE)),
        "colestore_getProof" => json(api.proof(params.get(0)?, params.get(1)?, params.get(2)?)?),
        "colestore_getCertificate" => json(api.certificate()?),

        "eth_call" => json(api.prepare_call(params, params.overrides()?, Purpose::Read)?.output()?),
        "eth_estimateGas" => json(api.prepare_call(params, params.overrides()?, Purpose::Estimate)?.least_gas()?),
        "eth_createAccessList" => json(api.prepare_call(params, params.overrides()?, Purpose::Send)?.access_list()?),
        "debug_traceCall" => json(api.trace_call(params)?),
        "debug_traceTransaction" => json(api.trace_transaction(params.get(0)?, params.get(1)?)?),

        "eth_sendRawTransaction" => json(api.send(params.get(0)?)?),
        "colestore_getDropReason" => json(api.drop_reason(params.get(0)?)?),
        "eth_getTransactionByHash" => json(api.transaction(params.get(0)?)?),
        "eth_getTransactionReceipt" => json(api.receipt(params.get(0)?)?),

        "eth_getBlockByNumber" => json(api.block(params.get(0)?, params.get(1)?)?),
        "eth_getBlockByHash" => json(api.block(by_hash()?, params.get(1)?)?),
        "eth_getBlockReceipts" => api.block_receipts(params.get(0)?),
        "eth_getBlockTransactionCountByNumber" => json(api.count_in_block(params.get(0)?)?),
        "eth_getBlockTransactionCountByHash" => json(api.count_in_block(by_hash()?)?),
        "eth_getTransactionByBlockNumberAndIndex" => json(api.transaction_in_block(params.get(0)?, params.get(1)?)?),
        "eth_getTransactionByBlockHashAndIndex" => json(api.transaction_in_block(by_hash()?, params.get(1)?)?),

        "eth_getLogs" => json(api.logs(&params.get(0)?)?),
        "eth_newFilter" => json(api.filters.add(api, Interest::logs(params.get(0)?)?)?),
        "eth_newBlockFilter" => json(api.filters.add(api, Interest::BlockHashes)?),
        "eth_newPendingTransactionFilter" => json(api.filters.add(api, Interest::pending(params.get(0)?)?)?),
        "eth_getFilterChanges" => json(api.filters.poll(api, params.get(0)?)?),
        "eth_getFilterLogs" => json(api.filters.logs(api, params.get(0)?)?),
        "eth_uninstallFilter" => json(api.filters.remove(params.get(0)?)),
        "eth_subscribe" => json(params.subscriptions()?.add(api, Interest::of_subscription(params)?)?),
        "eth_unsubscribe" => json(params.subscriptions()?.remove(params.get(0)?)),

        // Clients match on geth's words, and then fall back on other methods.
        _ => Err(Error::unsupported(format!("the method {method} does not exist/is not available"))),
    }
}

/// The one method that jsonrpsee knows. A call's real name travels beside it, so that the table also sees unknown ones.
const ANY: &str = "any";

#[derive(Clone, Default)]
struct Name(String);

pub fn module(api: Arc<Api>) -> anyhow::Result<RpcModule<Api>> {
    let mut module = RpcModule::from_arc(api);
    module.register_async_method(ANY, async |params, api, mut extensions| {
        let Name(method) = extensions.remove().unwrap_or_default();
        // Parsed parameters can take many times their text's memory, so only a call that runs has them.
        api.run(move |api| answer(api, &method, &Params::parse(&params, extensions)?)).await.map_err(|error| error.0)
    })?;
    Ok(module)
}

fn redirect(request: &mut Request<'_>) {
    request.extensions.insert(Name(std::mem::replace(&mut request.method, ANY.into()).into_owned()));
}

/// Sends every call to `ANY`.
#[derive(Clone)]
pub struct Redirect<S>(pub S);

impl<S: RpcServiceT> RpcServiceT for Redirect<S> {
    type MethodResponse = S::MethodResponse;
    type NotificationResponse = S::NotificationResponse;
    type BatchResponse = S::BatchResponse;

    fn call<'a>(&self, mut request: Request<'a>) -> impl Future<Output = S::MethodResponse> + Send + 'a {
        redirect(&mut request);
        self.0.call(request)
    }

    fn batch<'a>(&self, mut batch: Batch<'a>) -> impl Future<Output = S::BatchResponse> + Send + 'a {
        for entry in batch.iter_mut() {
            if let Ok(BatchEntry::Call(request)) = entry {
                redirect(request);
            }
        }
        self.0.batch(batch)
    }

    fn notification<'a>(&self, request: Notification<'a>) -> impl Future<Output = S::NotificationResponse> + Send + 'a {
        self.0.notification(request)
    }
}
