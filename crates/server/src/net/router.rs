//! The one door to the services. A call's token is checked here, before any of its body is read.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use send_wrapper::SendWrapper;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service};
use tonic_health::{pb::health_server::HealthServer, server::HealthService};

use super::body::{Call, Reply, Upload};
use crate::access::Right;
use crate::rpc::{self, Method, RequestSize};
use crate::state::Session;
use crate::wire::{DESCRIPTORS, pb::store_server::StoreServer};

const REFLECTION_REQUEST_BYTES: usize = 4 << 10;

type Pending = BoxFuture<Response<Body>, Infallible>;

/// How far a connection is trusted.
#[derive(Clone)]
pub(crate) enum Standing {
    /// As far as each call's token goes.
    Client,
    /// It is the server's own, and has no socket.
    Internal,
    /// Every call gets this status.
    Refused(Status),
}

enum Target {
    Store,
    Health,
    Reflection { alpha: bool },
}

/// The services of one connection.
#[derive(Clone)]
pub(crate) struct Router {
    session: Rc<Session>,
    standing: Standing,
    store: StoreServer<rpc::Service>,
    health: HealthServer<HealthService>,
}

impl Router {
    pub fn new(session: Rc<Session>, standing: Standing) -> Self {
        // `Upload` applies each call's own limit.
        let store = StoreServer::new(rpc::Service(SendWrapper::new(session.clone())));
        let health = HealthServer::new(HealthService::from_health_reporter(session.shared.health.clone()));
        Self { session, standing, store: store.max_decoding_message_size(usize::MAX), health }
    }

    pub fn route(&self, request: Request<Body>) -> impl Future<Output = Result<Response<Reply>, Infallible>> + use<> {
        let Session { shared, account, .. } = &*self.session;
        let found = find(request.uri().path());
        let name = found.as_ref().map_or("Unknown", |(_, method)| method.name);
        let (mut call, message_bytes) = (Call::start(name, shared.timed, account.clone()), shared.limits.message_bytes);
        let pending = found
            .ok_or_else(|| Status::unimplemented("this server has no such call; its service is colestore.v1.Store"))
            .and_then(|(target, method)| self.dispatch(target, &method, request));
        async move {
            let response = match pending {
                Ok(pending) => pending.await?,
                Err(status) => status.into_http(),
            };
            call.observe(response.headers());
            Ok(response.map(|body| Reply::new(body, call, message_bytes)))
        }
    }

    fn dispatch(&self, target: Target, method: &Method, request: Request<Body>) -> Result<Pending, Status> {
        let Session { shared, account, .. } = &*self.session;
        match (&self.standing, &shared.tokens) {
            (Standing::Refused(status), _) => return Err(status.clone()),
            (Standing::Client, Some(tokens)) => tokens.check(request.headers(), method.right)?,
            _ => {}
        }
        let upload = |body| Upload::new(body, method.request, Arc::clone(shared), account.clone());
        match target {
            Target::Store => Ok(self.store.clone().call(request.map(upload))),
            Target::Health => Ok(self.health.clone().call(request.map(upload))),
            Target::Reflection { alpha } => reflect(alpha, request),
        }
    }
}

fn find(path: &str) -> Option<(Target, Method)> {
    if let Some(name) = path.strip_prefix("/colestore.v1.Store/") {
        return Some((Target::Store, rpc::method(name)?));
    }
    let (target, name, right) = match path {
        "/grpc.health.v1.Health/Check" => (Target::Health, "HealthCheck", Right::Anyone),
        "/grpc.health.v1.Health/Watch" => (Target::Health, "HealthWatch", Right::Anyone),
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo" => {
            (Target::Reflection { alpha: false }, "Reflection", Right::Read)
        }
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo" => {
            (Target::Reflection { alpha: true }, "Reflection", Right::Read)
        }
        _ => return None,
    };
    Some((target, Method { name, right, request: RequestSize::Small }))
}

/// Reflection is rare, so its index is built for the call.
fn reflect(alpha: bool, request: Request<Body>) -> Result<Pending, Status> {
    let builder = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(DESCRIPTORS)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
    let pending = if alpha {
        builder.build_v1alpha().map(|service| service.max_decoding_message_size(REFLECTION_REQUEST_BYTES).call(request))
    } else {
        builder.build_v1().map(|service| service.max_decoding_message_size(REFLECTION_REQUEST_BYTES).call(request))
    };
    pending.map_err(|error| Status::internal(error.to_string()))
}

/// Lets the generated client call the server from within.
impl Service<Request<Body>> for Router {
    type Response = Response<Reply>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        Box::pin(self.route(request))
    }
}
