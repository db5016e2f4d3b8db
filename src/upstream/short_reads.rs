//! Keeps a connection's buffers small, without lowering the limit on a reply's head.
//!
//! hyper doubles its buffer whenever a read fills it, up to that limit, and a fast reply has three in use at once.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{TryFutureExt, future::MapOk};
use hyper_util::{
    client::legacy::connect::{Connected, Connection},
    rt::TokioIo,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, Take},
    net::TcpStream,
};
use tower_service::Service;

/// Never fills a buffer of 64 KiB, and goes on to a peer in one batch of packets.
const MAX_READ: u64 = 58 << 10;

#[derive(Clone)]
pub struct Connector<C>(pub C);

pub struct Stream(Take<TcpStream>);

impl<C: Service<http::Uri, Response = TokioIo<TcpStream>>> Service<http::Uri> for Connector<C> {
    type Response = TokioIo<Stream>;
    type Error = C::Error;
    type Future = MapOk<C::Future, fn(C::Response) -> Self::Response>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), C::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, uri: http::Uri) -> Self::Future {
        self.0.call(uri).map_ok(|tcp| TokioIo::new(Stream(tcp.into_inner().take(MAX_READ))))
    }
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        self.0.get_ref().connected()
    }
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.0.set_limit(MAX_READ);
        Pin::new(&mut self.0).poll_read(context, into)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(self.0.get_mut()).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.0.get_mut()).poll_shutdown(context)
    }
}
