//! What a link needs of the network. QUIC provides it in production, and the simulation in tests.

use std::{
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::io::AsyncRead;

use super::{Link, PeerError, Priority};

pub trait Dialer: Send + Sync {
    /// Connects to whichever trusted node is at `address`. For any worker but the first, the link is a lane.
    fn dial(&self, address: SocketAddr, worker: usize) -> BoxFuture<'_, Result<Arc<Link>, PeerError>>;
}

/// Dropping it, and all its streams, closes it.
pub trait Connection: Send + Sync {
    /// The peer learns of the stream with its first bytes.
    fn open(&self) -> BoxFuture<'_, Result<Box<dyn Stream>, PeerError>>;

    /// The next stream that the peer opens; `None` once the connection is over.
    fn accept(&self) -> BoxFuture<'_, Option<Box<dyn Stream>>>;

    fn remote_address(&self) -> SocketAddr;

    fn round_trip(&self) -> Duration;

    fn path(&self) -> Path;

    /// Whether it serves one worker, beside the link on which the two nodes have met.
    fn is_lane(&self) -> bool;

    fn is_open(&self) -> bool;

    fn close(&self);
}

/// What a connection has found out about the network.
#[derive(Clone, Copy, Default)]
pub struct Path {
    /// The largest UDP payload that is known to pass.
    pub packet_size: u16,
    pub sent_packets: u64,
    pub lost_packets: u64,
}

/// Ordered bytes in both directions. Dropping it finishes this side, and makes the peer's writes fail.
///
/// It is polled, so that a piece costs no boxed future. A read's error may wrap a [`PeerError`].
pub trait Stream: AsyncRead + Send + Sync + Unpin {
    /// Takes at least one byte from the front of `pieces` without copying it, and leaves the rest there.
    fn poll_write(&mut self, context: &mut Context<'_>, pieces: &mut [Bytes]) -> Poll<Result<(), PeerError>>;

    /// Tells the peer that nothing more will be written.
    fn finish(&mut self);

    fn set_priority(&self, priority: Priority);
}
