//! Makes and accepts the connections of one socket.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
};

use parking_lot::MutexGuard;
use quinn_proto::{
    AcceptError, ClientConfig, ConnectError, ConnectionError, ConnectionHandle, Endpoint, EndpointConfig, Incoming,
    ServerConfig,
};
use tokio::runtime::Handle;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::{
    QuicConnection,
    driver::Driver,
    now,
    routes::{Receiver, Routes, Table},
    socket::Socket,
    state::Shared,
};

/// Further connections are refused. As many may wait to be accepted, and any more are ignored.
const MAX_CONNECTIONS: usize = 4096;

/// Of the packets that come for those which wait, any beyond this many bytes are dropped.
const MAX_EARLY_BYTES: u64 = 4 << 20;

/// Dropping it closes its connections.
pub struct Router {
    routes: Arc<Routes>,
    runtime: Handle,
    drivers: TaskTracker,
    pub(super) max_connections: usize,
    _receiver: AbortOnDropHandle<io::Result<()>>,
}

/// A connection that another has begun, and whose handshake has yet to be awaited.
pub struct Attempt {
    pub address: SocketAddr,
    pub connection: Result<QuicConnection, ConnectionError>,
}

impl Router {
    /// All of its work is done on `runtime`. It accepts nothing without a `server`.
    pub fn new(
        socket: UdpSocket,
        runtime: &Handle,
        config: EndpointConfig,
        mut server: Option<ServerConfig>,
    ) -> io::Result<Self> {
        let _entered = runtime.enter();
        let socket = Socket::new(socket)?;
        if let Some(server) = &mut server {
            server.max_incoming(MAX_CONNECTIONS).incoming_buffer_size_total(MAX_EARLY_BYTES);
        }
        let endpoint = Endpoint::new(config.into(), server.map(Arc::new), !socket.may_fragment(), None);
        let routes = Routes::new(socket, endpoint);
        Ok(Self {
            _receiver: AbortOnDropHandle::new(runtime.spawn(Receiver(routes.clone()).run())),
            routes,
            runtime: runtime.clone(),
            drivers: TaskTracker::new(),
            max_connections: MAX_CONNECTIONS,
        })
    }

    /// The handshake has yet to be awaited.
    pub fn connect(&self, config: ClientConfig, to: SocketAddr, name: &str) -> Result<QuicConnection, ConnectError> {
        let to = match (self.routes.socket.address, to) {
            (SocketAddr::V4(_), SocketAddr::V6(_)) => return Err(ConnectError::InvalidRemoteAddress(to)),
            (SocketAddr::V6(_), SocketAddr::V4(to)) => (to.ip().to_ipv6_mapped(), to.port()).into(),
            _ => to,
        };
        let mut table = self.routes.table.lock();
        if table.is_closed {
            return Err(ConnectError::EndpointStopping);
        }
        let begun = table.endpoint.connect(now(), config, to, name)?;
        Ok(self.drive(table, begun))
    }

    /// `None` once this is closed.
    pub async fn accept(&self) -> Option<Attempt> {
        loop {
            // Each costs a signature, and anyone can send thousands.
            tokio::task::yield_now().await;
            let arrived = self.routes.arrived.notified();
            {
                let mut table = self.routes.table.lock();
                match table.unaccepted.pop_front() {
                    Some(incoming) => match self.admit(table, incoming) {
                        None => continue,
                        attempt => return attempt,
                    },
                    None if table.is_closed => return None,
                    None => {}
                }
            }
            arrived.await;
        }
    }

    /// `None` if it is turned away.
    fn admit(&self, mut table: MutexGuard<'_, Table>, incoming: Incoming) -> Option<Attempt> {
        let (address, open, mut reply) = (incoming.remote_address(), table.connections.len(), Vec::new());
        let endpoint = &mut table.endpoint;
        if open >= self.max_connections {
            self.routes.reply(&endpoint.refuse(incoming, &mut reply), &reply);
            return None;
        }
        // Under a flood of handshakes, forged source addresses must not fill the table.
        if open > self.max_connections / 2 && !incoming.remote_address_validated() {
            match endpoint.retry(incoming, &mut reply) {
                Ok(retry) => self.routes.reply(&retry, &reply),
                Err(error) => endpoint.ignore(error.into_incoming()),
            }
            return None;
        }
        let connection = match endpoint.accept(incoming, now(), &mut reply, None) {
            Ok(begun) => Ok(self.drive(table, begun)),
            Err(AcceptError { cause, response }) => {
                response.inspect(|refusal| self.routes.reply(refusal, &reply));
                Err(cause)
            }
        };
        Some(Attempt { address, connection })
    }

    fn drive(
        &self,
        mut table: MutexGuard<'_, Table>,
        (handle, quic): (ConnectionHandle, quinn_proto::Connection),
    ) -> QuicConnection {
        let connection = Arc::new(Shared::new(quic));
        table.connections.insert(handle, connection.clone());
        // A runtime that has stopped drops the driver at once, which takes this lock.
        drop(table);
        let driver = Driver { connection: connection.clone(), handle, routes: self.routes.clone() };
        self.drivers.spawn_on(driver.run(), &self.runtime);
        QuicConnection::new(connection)
    }

    /// Tells every peer that its connection is over, and returns once they have had time to hear it.
    pub async fn close(&self) {
        self.routes.close();
        self.drivers.close();
        self.drivers.wait().await;
    }
}
