//! JSON-RPC over a WebSocket, with its subscriptions.
//!
//! jsonrpsee's own WebSocket server runs every request at once, and keeps all replies that a client does not read.
//! Here a connection does one thing at a time, and hands each request to the HTTP server. So it holds one reply.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use http::{StatusCode, header};
use http_body_util::BodyExt;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use jsonrpsee::server::{HttpBody, HttpRequest, HttpResponse};
use serde_json::json;
use soketto::handshake::http::Server as Handshake;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};
use tower::ServiceExt;

use super::events::Cursors;
use super::http::Calls;
use super::{Api, MAX_REQUEST_BYTES};

/// How often a connection looks whether its subscriptions have new events.
const POLL_TIME: Duration = Duration::from_millis(50);

/// A client that does not take a message within this time is cut off. Pings are as far apart.
const PATIENCE: Duration = Duration::from_secs(30);

/// Answers the handshake, and serves the connection until it ends. `place` counts it among the open ones.
pub fn accept(request: HttpRequest, api: Arc<Api>, calls: Calls, place: OwnedSemaphorePermit) -> Result<HttpResponse> {
    let mut handshake = Handshake::new();
    let response = handshake.receive_request(&request)?;
    tokio::spawn(async move {
        let _place = place;
        let mut builder = handshake.into_builder(TokioIo::new(hyper::upgrade::on(request).await?).compat());
        builder.set_max_message_size(MAX_REQUEST_BYTES as usize);
        let (sender, mut receiver) = builder.finish();
        let (queue, requests) = mpsc::channel(1);
        let reading = async {
            loop {
                let mut request = Vec::new();
                receiver.receive_data(&mut request).await?;
                queue.send(request).await?;
            }
        };
        let connection = Connection { api, calls, sender, subscriptions: Arc::new(Cursors::for_subscriptions()) };
        let ending: Result<()> = tokio::select! {
            ending = reading => ending,
            ending = connection.serve(requests) => ending,
        };
        ending.inspect_err(|cause| tracing::debug!("a WebSocket has ended: {cause:#}"))
    });
    Ok(response.map(|()| HttpBody::empty()))
}

struct Connection {
    api: Arc<Api>,
    calls: Calls,
    sender: soketto::Sender<Compat<TokioIo<Upgraded>>>,
    subscriptions: Arc<Cursors>,
}

impl Connection {
    async fn serve(mut self, mut requests: mpsc::Receiver<Vec<u8>>) -> Result<()> {
        let [mut polls, mut pings] = [POLL_TIME, PATIENCE].map(interval);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(request) = requests.recv() => self.answer(request).await?,
                _ = polls.tick() => self.notify().await?,
                _ = pings.tick() => timeout(PATIENCE, self.sender.send_ping([][..].try_into()?)).await??,
            }
        }
    }

    async fn answer(&mut self, body: Vec<u8>) -> Result<()> {
        let response = loop {
            let request = http::Request::post("/").header(header::CONTENT_TYPE, "application/json");
            let request = request.extension(self.subscriptions.clone()).body(body.clone().into())?;
            let response = self.calls.clone().oneshot(request).await.map_err(anyhow::Error::from_boxed)?;
            if response.status() != StatusCode::TOO_MANY_REQUESTS {
                break response;
            }
            sleep(POLL_TIME).await;
        };
        let reply = response.into_body().collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
        match str::from_utf8(&reply)? {
            // A request without an id gets no reply.
            "" | "null" => Ok(()),
            reply => self.send(reply).await,
        }
    }

    async fn notify(&mut self) -> Result<()> {
        for id in self.subscriptions.behind(&self.api) {
            let subscriptions = self.subscriptions.clone();
            let events = self.api.clone().run(move |api| subscriptions.poll(api, id)).await;
            for event in events.map_err(|error| anyhow!(error.0))? {
                let params = json!({"subscription": id, "result": event});
                let notification = json!({"jsonrpc": "2.0", "method": "eth_subscription", "params": params});
                self.send(&notification.to_string()).await?;
            }
        }
        Ok(())
    }

    async fn send(&mut self, text: &str) -> Result<()> {
        let sending = async {
            self.sender.send_text(text).await?;
            self.sender.flush().await
        };
        Ok(timeout(PATIENCE, sending).await??)
    }
}
