//! A store that another part of the program has opened, and goes on writing to, while the server reads it.

use std::fmt;
use std::sync::Arc;

use colestore_engine::Store;

/// Your program's open store, for [`Server::start_embedded`](crate::Server::start_embedded).
#[derive(Clone)]
pub struct Embedded {
    pub(crate) store: Store,
    extra_metrics: Option<Arc<dyn Fn() -> String + Send + Sync>>,
    health: Option<Arc<dyn Fn() -> Option<String> + Send + Sync>>,
}

impl Embedded {
    /// The server keeps a clone of `store` until it stops.
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), extra_metrics: None, health: None }
    }

    /// Adds your own metrics to `/metrics`. `render` returns whole lines of Prometheus's text format. It is called for
    /// each scrape on the thread that accepts connections, so keep it quick.
    pub fn extra_metrics(self, render: impl Fn() -> String + Send + Sync + 'static) -> Self {
        Self { extra_metrics: Some(Arc::new(render)), ..self }
    }

    /// Adds your program's health to the store's. While `failure` gives a cause, such as a chain that has stopped,
    /// `/healthz`, the gRPC health check and the status page report it. Reads go on, and `/readyz` is not affected.
    ///
    /// It is called several times a second on the thread that accepts connections, so keep it quick.
    pub fn health(self, failure: impl Fn() -> Option<String> + Send + Sync + 'static) -> Self {
        Self { health: Some(Arc::new(failure)), ..self }
    }

    pub(crate) fn failure(&self) -> Option<String> {
        self.health.as_ref().and_then(|failure| failure())
    }

    pub(crate) fn render_metrics(&self) -> String {
        self.extra_metrics.as_ref().map(|render| render()).unwrap_or_default()
    }
}

impl fmt::Debug for Embedded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Embedded").field("store", &self.store).finish_non_exhaustive()
    }
}
