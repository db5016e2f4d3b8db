//! A connection, as a link sees it.

use std::{net::SocketAddr, ops::Deref, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use quinn_proto::{ConnectionError, Dir, crypto::rustls::HandshakeData};
use rustls::pki_types::CertificateDer;

use super::{
    state::{Shared, State},
    stream::QuicStream,
};
use crate::peer::{Connection, Path, PeerError, Stream};

pub struct QuicConnection {
    shared: Arc<ClosedOnDrop>,
    pub is_lane: bool,
}

/// Held by the connection and by each of its streams.
pub struct ClosedOnDrop(Arc<Shared>);

/// What the two ends have agreed on, and the peer's certificates.
pub struct Handshake {
    pub data: Option<Box<HandshakeData>>,
    pub chain: Vec<CertificateDer<'static>>,
}

impl QuicConnection {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared: Arc::new(ClosedOnDrop(shared)), is_lane: false }
    }

    pub async fn handshake(&self) -> Result<Handshake, ConnectionError> {
        self.shared.wait(&self.shared.changed, |state| state.is_established.then_some(())).await?;
        let state = self.shared.state.lock();
        let session = state.quic.crypto_session();
        Ok(Handshake {
            data: session.handshake_data().and_then(|data| data.downcast().ok()),
            chain: session
                .peer_identity()
                .and_then(|chain| chain.downcast().ok())
                .map_or_else(Vec::new, |chain| *chain),
        })
    }
}

impl Connection for QuicConnection {
    fn open(&self) -> BoxFuture<'_, Result<Box<dyn Stream>, PeerError>> {
        Box::pin(async {
            let open = |state: &mut State| state.error.is_none().then(|| state.quic.streams().open(Dir::Bi))?;
            let id = self.shared.wait(&self.shared.changed, open).await?;
            Ok(Box::new(QuicStream::new(self.shared.clone(), id)) as _)
        })
    }

    fn accept(&self) -> BoxFuture<'_, Option<Box<dyn Stream>>> {
        Box::pin(async {
            let accept = |state: &mut State| {
                let id = state.quic.streams().accept(Dir::Bi)?;
                state.count_answering(1);
                Some(id)
            };
            let id = self.shared.wait(&self.shared.acceptable, accept).await.ok()?;
            Some(Box::new(QuicStream::new(self.shared.clone(), id)) as _)
        })
    }

    fn remote_address(&self) -> SocketAddr {
        self.shared.state.lock().quic.remote_address()
    }

    fn round_trip(&self) -> Duration {
        self.shared.state.lock().quic.rtt()
    }

    fn path(&self) -> Path {
        let path = self.shared.state.lock().quic.stats().path;
        Path { packet_size: path.current_mtu, sent_packets: path.sent_packets, lost_packets: path.lost_packets }
    }

    fn is_lane(&self) -> bool {
        self.is_lane
    }

    fn is_open(&self) -> bool {
        self.shared.state.lock().error.is_none()
    }

    fn close(&self) {
        self.shared.close("");
    }
}

impl Deref for ClosedOnDrop {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Drop for ClosedOnDrop {
    fn drop(&mut self) {
        self.0.close("");
    }
}
