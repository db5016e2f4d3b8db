//! The UDP sockets under QUIC: one for each worker, all on the same port.
//!
//! The kernel picks a packet's socket by the first byte of its connection ID, and each socket's endpoint issues only
//! IDs that lead back to it.

use std::{
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::BoxFuture;
use quinn::{
    AsyncUdpSocket, UdpPoller,
    udp::{RecvMeta, Transmit, UdpSocketState},
};
use quinn_proto::{ConnectionId, ConnectionIdGenerator, HashedConnectionIdGenerator, InvalidCid};
use tokio::io::Interest;

/// The largest packet that is probed for. quinn hands the kernel ten at a time, which must fit one datagram of 64 KiB.
pub const MAX_PACKET: u16 = 6500;

/// Asked of the kernel, which grants up to `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;

/// Of the IDs that a node issues. A first packet with an ID of another length goes to the first socket.
const ID_LEN: usize = 8;

/// A byte must be able to name each.
const MAX_SOCKETS: usize = 64;

/// Binds `address` once for each worker, or only once where the system cannot steer packets.
pub fn bind(address: SocketAddr, workers: usize) -> io::Result<Vec<UdpSocket>> {
    // Before the port is shared, so that this fails if another node has it.
    let mut sockets = vec![UdpSocket::bind(address)?];
    #[cfg(target_os = "linux")]
    if workers > 1 {
        match share_port(&sockets[0], workers.min(MAX_SOCKETS)) {
            Ok(others) => sockets.extend(others),
            Err(error) => tracing::warn!("one worker will receive all of the peers' packets: {error}"),
        }
    }
    Ok(sockets)
}

#[cfg(target_os = "linux")]
fn share_port(first: &UdpSocket, count: usize) -> io::Result<Vec<UdpSocket>> {
    use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_JA, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_MOD, BPF_RET};
    use socket2::{Domain, SockRef, Socket, Type};

    let step = |code: u32, k: usize, [jt, jf]: [u8; 2]| libc::sock_filter { code: code as u16, jt, jf, k: k as u32 };
    let load = |offset| step(BPF_LD | BPF_B | BPF_ABS, offset, [0; 2]);
    let mut program = [
        // A long header has the ID's length at 5 and the ID at 6. A short one has the ID at 1 (RFC 8999).
        load(0),
        step(BPF_JMP | BPF_JSET, 0x80, [0, 4]),
        load(5),
        step(BPF_JMP | BPF_JEQ, ID_LEN, [0, 5]),
        load(6),
        step(BPF_JMP | BPF_JA, 1, [0; 2]),
        load(1),
        step(BPF_ALU | BPF_MOD, count, [0; 2]),
        step(BPF_RET | BPF_A, 0, [0; 2]),
        step(BPF_RET, 0, [0; 2]),
    ];
    let address = first.local_addr()?;
    SockRef::from(first).set_reuse_port(true)?;
    let bind_again = |_| {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_reuse_port(true)?;
        socket.bind(&address.into()).map(|()| socket.into())
    };
    let others = (1..count).map(bind_again).collect::<io::Result<_>>()?;
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    nix::sys::socket::setsockopt(first, nix::sys::socket::sockopt::AttachReusePortCbpf, &program)?;
    Ok(others)
}

/// An ID for a first packet, which leads to the same worker of a peer that has as many.
pub fn first_id(worker: usize) -> ConnectionId {
    let mut id = crate::tls::random::<ID_LEN>().unwrap_or_else(|_| fastrand::u64(..).to_be_bytes());
    id[0] = worker as u8;
    ConnectionId::new(&id)
}

/// Issues the IDs that lead to socket `index` of `count`.
pub struct SteeredIds {
    pub ids: HashedConnectionIdGenerator,
    pub index: usize,
    pub count: usize,
}

impl ConnectionIdGenerator for SteeredIds {
    fn generate_cid(&mut self) -> ConnectionId {
        loop {
            let id = self.ids.generate_cid();
            if usize::from(id[0]) % self.count == self.index {
                return id;
            }
        }
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        self.ids.validate(id)
    }

    fn cid_len(&self) -> usize {
        ID_LEN
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// Unlike quinn's own, it makes no second call to learn that the socket is empty.
#[derive(Debug)]
pub struct Socket {
    io: tokio::net::UdpSocket,
    state: UdpSocketState,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let options = socket2::SockRef::from(&socket);
        // Smaller buffers only cost throughput.
        let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = options.set_send_buffer_size(SOCKET_BUFFER);
        Ok(Self { state: UdpSocketState::new((&socket).into())?, io: tokio::net::UdpSocket::from_std(socket)? })
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable { socket: self, wait: Default::default() })
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.io.try_io(Interest::WRITABLE, || self.state.send((&self.io).into(), transmit))
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        found: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut count = 0;
        while count == 0 {
            ready!(self.io.poll_recv_ready(context))?;
            // An error concerns one packet, which QUIC takes as lost.
            let _ = self.io.try_io(Interest::READABLE, || {
                count = self.state.recv((&self.io).into(), buffers, found)?;
                if count < quinn::udp::BATCH_SIZE { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
        }
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.io.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }

    fn max_transmit_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    /// This only sizes the buffers, and the kernel joins no more than 64 KiB.
    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments().min(u16::MAX.div_ceil(MAX_PACKET).into())
    }
}

/// Each connection waits by itself, since the socket remembers only one waker.
struct Writable {
    socket: Arc<Socket>,
    wait: parking_lot::Mutex<Option<BoxFuture<'static, io::Result<()>>>>,
}

impl UdpPoller for Writable {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, wait } = &mut *self;
        if socket.io.try_io(Interest::WRITABLE, || Ok(())).is_ok() {
            *wait.get_mut() = None;
            return Poll::Ready(Ok(()));
        }
        let socket = socket.clone();
        let waiting = wait.get_mut().get_or_insert_with(|| Box::pin(async move { socket.io.writable().await }));
        let result = ready!(waiting.as_mut().poll(context));
        *wait.get_mut() = None;
        Poll::Ready(result)
    }
}

impl std::fmt::Debug for Writable {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.socket.fmt(formatter)
    }
}
