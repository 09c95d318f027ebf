//! Passes each call to its service. Every call comes through here, and its token is checked before its body is read.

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

use super::body::{CallRecord, ReplyBody, RequestBody};
use super::deadline::Deadline;
use crate::access::Permission;
use crate::rpc::{self, Method, RequestSize};
use crate::state::Session;
use crate::wire::{DESCRIPTORS, pb::store_server::StoreServer};

const REFLECTION_REQUEST_BYTES: usize = 4 << 10;

type Pending = BoxFuture<Response<Body>, Infallible>;

/// Which of a connection's calls are let in.
#[derive(Clone)]
pub(crate) enum Admission {
    /// Those that their token allows.
    Client,
    /// All of them, because the server itself makes them, without a socket.
    Internal,
    /// None: every call gets this status.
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
    admission: Admission,
    store: StoreServer<rpc::Service>,
    health: HealthServer<HealthService>,
}

impl Router {
    pub fn new(session: Rc<Session>, admission: Admission) -> Self {
        // `RequestBody` applies each call's own limit.
        let store = StoreServer::new(rpc::Service(SendWrapper::new(session.clone())));
        let health = HealthServer::new(HealthService::from_health_reporter(session.shared.health.clone()));
        Self { session, admission, store: store.max_decoding_message_size(usize::MAX), health }
    }

    pub fn route(
        &self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<ReplyBody>, Infallible>> + use<> {
        let Session { shared, budget, .. } = &*self.session;
        let found = find(request.uri().path());
        let name = found.as_ref().map_or("Unknown", |(_, method)| method.name);
        let is_store_call = matches!(found, Some((Target::Store, _)));
        let deadline = Deadline::of(request.headers());
        let mut call = CallRecord::start(name, shared.timed, deadline, budget.clone());
        let message_bytes = shared.limits.message_bytes;
        let pending = found
            .ok_or_else(|| Status::unimplemented("this server has no such call; its service is colestore.v1.Store"))
            .and_then(|(target, method)| self.dispatch(target, &method, request));
        async move {
            let response = match (pending, deadline) {
                (Err(status), _) => status.into_http(),
                (Ok(pending), None) => pending.await?,
                (Ok(pending), Some(deadline)) => match deadline.limit(pending).await {
                    Ok(response) => response?.map(|body| deadline.limit_body(body)),
                    Err(status) => status.into_http(),
                },
            };
            call.observe(response.headers());
            Ok(response.map(|body| ReplyBody::new(body, call, message_bytes, is_store_call)))
        }
    }

    fn dispatch(&self, target: Target, method: &Method, request: Request<Body>) -> Result<Pending, Status> {
        let Session { shared, budget, .. } = &*self.session;
        match &self.admission {
            Admission::Client => shared.credentials.check(request.headers(), method.permission)?,
            Admission::Internal => {}
            Admission::Refused(status) => return Err(status.clone()),
        }
        match (method.permission, &target) {
            (Permission::Write, _) => shared.check_takes_blocks()?,
            (Permission::Maintain, _) => shared.check_writable()?,
            (Permission::Read, Target::Store) if method.name != "Status" => shared.check_has_state()?,
            _ => {}
        }
        let limited = |body| RequestBody::new(body, method.request, Arc::clone(shared), budget.clone());
        match target {
            Target::Store => Ok(self.store.clone().call(request.map(limited))),
            Target::Health => Ok(self.health.clone().call(request.map(limited))),
            Target::Reflection { alpha } => reflect(alpha, request),
        }
    }
}

fn find(path: &str) -> Option<(Target, Method)> {
    if let Some(name) = path.strip_prefix("/colestore.v1.Store/") {
        return Some((Target::Store, rpc::method(name)?));
    }
    let (target, name, permission) = match path {
        "/grpc.health.v1.Health/Check" => (Target::Health, "HealthCheck", Permission::Anyone),
        "/grpc.health.v1.Health/Watch" => (Target::Health, "HealthWatch", Permission::Anyone),
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo" => {
            (Target::Reflection { alpha: false }, "Reflection", Permission::Read)
        }
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo" => {
            (Target::Reflection { alpha: true }, "Reflection", Permission::Read)
        }
        _ => return None,
    };
    Some((target, Method { name, permission, request: RequestSize::Small }))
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
    type Response = Response<ReplyBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        Box::pin(self.route(request))
    }
}
