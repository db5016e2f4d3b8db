//! What carries one HTTP request: sockets in a node, and an origin in memory in a simulation.

use std::io;

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};

use super::Upload;
use crate::object::Headers;

/// It need not time out, retry or follow redirects: its callers do.
pub trait Transport: Send + Sync {
    fn send(&self, request: HttpRequest) -> BoxFuture<'static, Result<HttpResponse, TransportError>>;

    /// Work that must go on in the background for as long as it is used.
    fn maintain(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

pub struct HttpRequest {
    pub method: String,
    pub url: String,
    pub headers: Headers,
    pub upload: Option<Upload>,
}

pub struct HttpResponse {
    pub status: u16,
    pub headers: Headers,
    pub body: HttpBody,
}

pub struct HttpBody {
    /// As the framing states it, so zero for a HEAD or a 304.
    pub length: Option<u64>,
    pub pieces: BoxStream<'static, io::Result<Bytes>>,
}

pub enum TransportError {
    /// HTTP cannot express the request.
    Invalid(String),
    /// The origin has not seen the request. The first reason is shown to clients, and the second to the operator.
    NotConnected(&'static str, String),
    /// The origin will not give this object to this node. Clients get the status, and the operator the reason.
    Refused(u16, String),
    /// The origin may have seen the request, but no valid reply came.
    Broken,
}
