//! A UDP socket that moves packets in batches.
//!
//! The kernel reports room to write after every packet that has left. So that is asked for only while the socket is full.

use std::{
    future::poll_fn,
    io,
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use bytes::BytesMut;
use quinn_proto::Transmit;
use quinn_udp::{BATCH_SIZE, EcnCodepoint, RecvMeta, UdpSocketState};
use tokio::io::{Interest, unix::AsyncFd};

use crate::{allocator::SMALL_BUFFER, system};

/// The largest packet that is probed for: what a jumbo frame carries over IPv6.
pub const MAX_PACKET: u16 = 8952;

/// The kernel takes and gives a little less than this at once.
pub const BUFFER_LEN: usize = SMALL_BUFFER;
const MAX_BATCH_LEN: usize = BUFFER_LEN / MAX_PACKET as usize * MAX_PACKET as usize;

/// Asked of the kernel, which grants up to `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;

/// How long a full socket is left alone if there is no descriptor to watch it with.
const BLIND_PAUSE: Duration = Duration::from_millis(1);

pub struct Socket {
    io: AsyncFd<UdpSocket>,
    state: UdpSocketState,
    pub address: SocketAddr,
}

/// Where the next batches will be received.
#[derive(Default)]
pub struct Inbox {
    buffers: [BytesMut; BATCH_SIZE],
    metas: [RecvMeta; BATCH_SIZE],
}

impl Inbox {
    /// A packet keeps its whole buffer alive, so a batch that leaves much of one empty is copied out.
    pub fn drain(&mut self) -> impl Iterator<Item = (&RecvMeta, BytesMut)> {
        let take = |buffer: &mut BytesMut| {
            if buffer.len() >= BUFFER_LEN / 4 * 3 {
                return std::mem::take(buffer);
            }
            let packets = BytesMut::from(&buffer[..]);
            buffer.clear();
            packets
        };
        self.metas
            .iter()
            .zip(&mut self.buffers)
            .filter(|(_, buffer)| !buffer.is_empty())
            .map(move |(meta, buffer)| (meta, take(buffer)))
    }
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let options = socket2::SockRef::from(&socket);
        // Smaller buffers only cost throughput.
        let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = options.set_send_buffer_size(SOCKET_BUFFER);
        let (state, address) = (UdpSocketState::new((&socket).into())?, socket.local_addr()?);
        Ok(Self { io: system::watch(socket, Interest::READABLE)?, state, address })
    }

    /// Whether a packet that is too large would be split, in which case probing finds nothing.
    pub fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }

    pub fn packets_per_batch(&self, packet_size: u16) -> usize {
        self.state.max_gso_segments().min(MAX_BATCH_LEN / usize::from(packet_size))
    }

    /// Fails only when the runtime stops.
    pub async fn readable(&self) -> io::Result<()> {
        poll_fn(|context| self.io.poll_read_ready(context).map_ok(drop)).await
    }

    /// Puts what has come into an empty inbox, and returns whether more may be waiting.
    pub fn try_receive(&self, Inbox { buffers, metas }: &mut Inbox) -> bool {
        buffers.iter_mut().for_each(|buffer| buffer.reserve(BUFFER_LEN));
        let received = self.io.try_io(Interest::READABLE, |io| {
            match system::receive_batches(&self.state, io, buffers, metas)? {
                BATCH_SIZE => Ok(()),
                // A short count shows that the socket is empty, which spares the call that would say so.
                _ => Err(io::ErrorKind::WouldBlock.into()),
            }
        });
        // Any other error concerns one packet, which QUIC takes as lost.
        !received.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Returns whether there was room. Any other failure counts as a loss.
    pub fn try_send(&self, transmit: &Transmit, packets: &[u8]) -> bool {
        let &Transmit { destination, ecn, size, segment_size, src_ip } = transmit;
        let (ecn, contents) = (ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8)), &packets[..size]);
        self.state
            .send((&self.io).into(), &quinn_udp::Transmit { destination, ecn, contents, segment_size, src_ip })
            .is_ok()
    }

    pub async fn send(&self, transmit: &Transmit, packets: &[u8]) {
        while !self.try_send(transmit, packets) {
            self.await_room().await;
        }
    }

    async fn await_room(&self) {
        match self.io.get_ref().try_clone().and_then(|twin| system::watch(twin, Interest::WRITABLE)) {
            Ok(twin) => drop(twin.writable().await),
            Err(_) => tokio::time::sleep(BLIND_PAUSE).await,
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::pin::pin;

    use futures_util::future::poll_immediate;

    use super::*;
    use crate::peer::quic::tests::bounded;

    fn socket() -> Socket {
        Socket::new(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap()
    }

    async fn receive(socket: &Socket, inbox: &mut Inbox) {
        bounded(socket.readable()).await.unwrap();
        socket.try_receive(inbox);
    }

    #[tokio::test]
    async fn the_wait_for_room_lasts_while_the_socket_is_full_and_no_longer() {
        let socket = socket();
        let (options, itself) = (socket2::SockRef::from(&socket.io), socket.address.into());
        // Loopback takes every packet at once, so only one that is held back can fill the buffer.
        options.set_send_buffer_size(0).unwrap();
        options.send_to_with_flags(&[0; 30_000], &itself, libc::MSG_MORE).unwrap();
        let mut room = pin!(futures_util::future::join(socket.await_room(), socket.await_room()));
        for _ in 0..3 {
            assert!(poll_immediate(&mut room).await.is_none());
            tokio::task::yield_now().await;
        }
        options.send_to(&[], &itself).unwrap();
        bounded(room).await;
    }

    #[tokio::test]
    async fn the_kernel_takes_a_full_batch_of_packets_of_any_size() {
        let (socket, mut inbox) = (socket(), Inbox::default());
        for packet_size in [1200, 1232, 1452, 1472, 4000, MAX_PACKET] {
            let size = socket.packets_per_batch(packet_size) * usize::from(packet_size);
            let sent: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
            let (destination, segment_size) = (socket.address, Some(packet_size.into()));
            socket.send(&Transmit { destination, ecn: None, size, segment_size, src_ip: None }, &sent).await;
            let mut received = Vec::new();
            while received.len() < size {
                receive(&socket, &mut inbox).await;
                inbox.drain().for_each(|(_, packets)| received.extend_from_slice(&packets));
            }
            assert!(received == sent, "{packet_size}");
        }
    }

    #[tokio::test]
    async fn only_a_batch_that_nearly_fills_its_buffer_keeps_it() {
        let (socket, mut inbox) = (socket(), Inbox::default());
        let lens = [100, 60_000, 0, 30_000];
        lens.iter().for_each(|&len| _ = socket.io.get_ref().send_to(&vec![7; len], socket.address).unwrap());
        let mut found = Vec::new();
        while found.len() < 3 {
            receive(&socket, &mut inbox).await;
            found.extend(inbox.drain().map(|(_, packets)| (packets.len(), packets.capacity())));
        }
        assert_eq!(found, [(100, 100), (60_000, BUFFER_LEN), (30_000, 30_000)]);
    }
}
