//! A blocking JSON-RPC client, for the commands and the tests.

use std::io::Read;
use std::time::Duration;

use alloy_primitives::U64;
use anyhow::{Context, Result, ensure};
use jsonrpsee::types::ErrorObjectOwned;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// A reply is cut off after this many bytes, so that a peer cannot fill the memory.
const MAX_REPLY_BYTES: u64 = 32 << 20;

#[derive(Clone)]
pub struct Client {
    url: String,
    http: reqwest::blocking::Client,
}

#[derive(Deserialize)]
struct Reply {
    id: Option<usize>,
    #[serde(default)]
    result: Value,
    error: Option<ErrorObjectOwned>,
}

impl Reply {
    fn into_result(self) -> Result<Value, ErrorObjectOwned> {
        self.error.map_or(Ok(self.result), Err)
    }
}

impl Client {
    pub fn new(url: &str, timeout: Duration) -> Result<Self> {
        ensure!(url.starts_with("http://"), "{url} is not a node's URL; write it like http://127.0.0.1:8545");
        let builder = reqwest::blocking::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        Ok(Self { url: url.to_owned(), http: builder.timeout(timeout).build()? })
    }

    /// If the node answers with an error, this fails with an `ErrorObjectOwned`.
    pub fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        let reply: Reply = self.post(&request(0, method, params))?;
        serde_json::from_value(reply.into_result()?).with_context(|| format!("{method} gave an unexpected result"))
    }

    /// Calls one method once for each set of parameters, in one request. The results are in that order.
    pub fn batch(&self, method: &str, params: Vec<Value>) -> Result<Vec<Result<Value, ErrorObjectOwned>>> {
        let requests = params.into_iter().enumerate().map(|(id, params)| request(id, method, params)).collect();
        let mut replies: Vec<Reply> = self.post(&requests)?;
        replies.sort_by_key(|reply| reply.id);
        Ok(replies.into_iter().map(Reply::into_result).collect())
    }

    pub fn height(&self) -> Result<u64> {
        Ok(self.call::<U64>("eth_blockNumber", json!([]))?.to())
    }

    pub fn post<T: DeserializeOwned>(&self, body: &Value) -> Result<T> {
        let request = self.http.post(&self.url).header("content-type", "application/json").body(body.to_string());
        let mut reply = Vec::new();
        let response = request.send().with_context(|| format!("cannot reach {}", self.url))?;
        response.take(MAX_REPLY_BYTES).read_to_end(&mut reply)?;
        let start = String::from_utf8_lossy(&reply[..reply.len().min(200)]);
        serde_json::from_slice(&reply).with_context(|| format!("{} gave an unexpected reply: {start:?}", self.url))
    }
}

fn request(id: usize, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}
