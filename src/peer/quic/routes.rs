//! The task that reads one socket, and hands each connection its packets.
//!
//! The table is locked before a connection, and never after.

use std::{collections::VecDeque, io, sync::Arc};

use bytes::BytesMut;
use foldhash::HashMap;
use parking_lot::Mutex;
use quinn_proto::{ConnectionHandle, DatagramEvent, EcnCodepoint, Endpoint, EndpointEvent, Incoming, Transmit};
use quinn_udp::RecvMeta;
use tokio::sync::Notify;

use super::{
    now,
    socket::{Inbox, Socket},
    state::Shared,
};

/// Streams are woken once the socket is empty, or after this many reads. Waking them sooner costs more acknowledgements
/// and shorter writes to clients.
const READS_PER_TURN: usize = 4;

pub struct Routes {
    pub socket: Socket,
    pub table: Mutex<Table>,
    /// There is more to accept, or there never will be.
    pub arrived: Notify,
}

pub struct Table {
    pub endpoint: Endpoint,
    pub connections: HashMap<ConnectionHandle, Arc<Shared>>,
    pub unaccepted: VecDeque<Incoming>,
    pub is_closed: bool,
}

/// Dropping it closes the routes, since no packet would come any more.
pub struct Receiver(pub Arc<Routes>);

impl Receiver {
    pub async fn run(self) -> io::Result<()> {
        let (routes, mut inbox, mut touched) = (&self.0, Box::<Inbox>::default(), Vec::new());
        loop {
            routes.socket.readable().await?;
            let has_more = (0..READS_PER_TURN).all(|_| {
                let may_have_more = routes.socket.try_receive(&mut inbox);
                let table = &mut *routes.table.lock();
                inbox.drain().for_each(|(meta, packets)| routes.route(table, meta, packets, &mut touched));
                may_have_more
            });
            touched.drain(..).for_each(|connection| connection.wake_all());
            if has_more {
                tokio::task::yield_now().await;
            }
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Routes {
    pub fn new(socket: Socket, endpoint: Endpoint) -> Arc<Self> {
        let table = Table { endpoint, connections: HashMap::default(), unaccepted: VecDeque::new(), is_closed: false };
        Arc::new(Self { socket, table: Mutex::new(table), arrived: Notify::new() })
    }

    fn route(&self, table: &mut Table, meta: &RecvMeta, mut packets: BytesMut, touched: &mut Vec<Arc<Shared>>) {
        let (now, ecn) = (now(), meta.ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8)));
        while !packets.is_empty() {
            let (packet, mut reply) = (packets.split_to(meta.stride.clamp(1, packets.len())), Vec::new());
            match table.endpoint.handle(now, meta.addr, meta.dst_ip, ecn, packet, &mut reply) {
                Some(DatagramEvent::ConnectionEvent(handle, packet)) => {
                    let Some(connection) = table.connections.get(&handle) else { continue };
                    connection.receive(packet, |request| table.endpoint.handle_event(handle, request));
                    if !touched.last().is_some_and(|last| Arc::ptr_eq(last, connection)) {
                        touched.push(connection.clone());
                    }
                }
                Some(DatagramEvent::NewConnection(incoming)) if table.is_closed => {
                    self.reply(&table.endpoint.refuse(incoming, &mut reply), &reply)
                }
                Some(DatagramEvent::NewConnection(incoming)) => {
                    table.unaccepted.push_back(incoming);
                    self.arrived.notify_waiters();
                }
                Some(DatagramEvent::Response(transmit)) => self.reply(&transmit, &reply),
                None => {}
            }
        }
    }

    /// For a sender that has no connection. If the socket is full, it will ask again.
    pub fn reply(&self, transmit: &Transmit, packet: &[u8]) {
        self.socket.try_send(transmit, packet);
    }

    /// Frees the handle for another connection.
    pub fn remove(&self, handle: ConnectionHandle) {
        let Table { endpoint, connections, .. } = &mut *self.table.lock();
        connections.remove(&handle);
        endpoint.handle_event(handle, EndpointEvent::drained());
    }

    pub fn close(&self) {
        let Table { endpoint, connections, unaccepted, is_closed } = &mut *self.table.lock();
        *is_closed = true;
        connections.values().for_each(|connection| connection.close("stopped"));
        unaccepted.drain(..).for_each(|incoming| endpoint.ignore(incoming));
        self.arrived.notify_waiters();
    }
}
