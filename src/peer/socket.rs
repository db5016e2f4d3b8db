//! A UDP socket that makes fewer system calls than quinn's own.
//!
//! quinn sends a fixed number of packets a call, which at Ethernet's size is a sixth of what the kernel takes. So such
//! batches are joined into a train, which leaves when it is full or the thread has nothing else to do.
//!
//! The kernel reports room to write after every packet that has left. So that is asked for only while the socket is full.

use std::{
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quinn::{
    AsyncUdpSocket, UdpPoller,
    udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState},
};
use tokio::io::{Interest, unix::AsyncFd};

use crate::system;

/// The largest packet that is probed for: what a jumbo frame carries over IPv6. A batch of them must fit one call.
pub const MAX_PACKET: u16 = 8952;
const BATCH: usize = 7;
const MAX_TRAIN: usize = BATCH * MAX_PACKET as usize;

/// Asked of the kernel, which grants up to `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;

/// How long a full socket is left alone if there is no descriptor to watch it with.
const BLIND_PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Socket(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    io: AsyncFd<UdpSocket>,
    is_full: AtomicBool,
    state: UdpSocketState,
    train: Mutex<Train>,
}

#[derive(Debug, Default)]
struct Train {
    /// Absent while it is empty.
    route: Option<Route>,
    packets: Vec<u8>,
    /// Whether a task will send it.
    is_watched: bool,
    has_grown: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Route {
    destination: SocketAddr,
    source: Option<IpAddr>,
    ecn: Option<EcnCodepoint>,
    packet_size: usize,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let options = socket2::SockRef::from(&socket);
        // Smaller buffers only cost throughput.
        let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = options.set_send_buffer_size(SOCKET_BUFFER);
        let (state, io) = (UdpSocketState::new((&socket).into())?, system::watch(socket, Interest::READABLE)?);
        Ok(Self(Arc::new(Shared { io, is_full: false.into(), state, train: Mutex::default() })))
    }
}

impl Shared {
    fn send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.state.send((&self.io).into(), transmit).inspect_err(|_| self.is_full.store(true, Relaxed))
    }

    async fn await_room(&self) {
        if self.is_full.load(Relaxed) {
            match self.io.get_ref().try_clone().and_then(|twin| system::watch(twin, Interest::WRITABLE)) {
                Ok(twin) => drop(twin.writable().await),
                Err(_) => tokio::time::sleep(BLIND_PAUSE).await,
            }
            self.is_full.store(false, Relaxed);
        }
    }

    /// Fails only while the socket is full, and then keeps the train.
    fn send_train(&self, train: &mut Train) -> io::Result<()> {
        if let Some(Route { destination, source, ecn, packet_size }) = train.route {
            let (contents, segment_size) = (&train.packets, Some(packet_size));
            self.send(&Transmit { destination, ecn, contents, segment_size, src_ip: source })?;
        }
        train.route = None;
        train.packets.clear();
        Ok(())
    }

    async fn send_when_idle(self: Arc<Self>) {
        loop {
            self.await_room().await;
            tokio::task::yield_now().await;
            let train = &mut *self.train.lock();
            if !std::mem::take(&mut train.has_grown) && self.send_train(train).is_ok() {
                return train.is_watched = false;
            }
        }
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable { socket: self.0.clone(), wait: Mutex::default() })
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let &Transmit { destination, ecn, contents, segment_size, src_ip: source } = transmit;
        let route = segment_size.map(|packet_size| Route { destination, source, ecn, packet_size });
        let train = &mut *self.0.train.lock();
        if train.route != route {
            self.0.send_train(train)?;
        }
        // After a shorter batch the connection has no more to send.
        let has_sequel = |train: &Train| {
            segment_size.is_some_and(|size| contents.len() == BATCH * size)
                && train.packets.len() + 2 * contents.len() <= MAX_TRAIN
        };
        if train.route.is_none() && !has_sequel(train) {
            return self.0.send(transmit);
        }
        let (may_wait, before) = (has_sequel(train), train.packets.len());
        train.packets.extend_from_slice(contents);
        (train.route, train.has_grown) = (route, true);
        if !may_wait {
            return self.0.send_train(train).inspect_err(|_| train.packets.truncate(before));
        }
        if !std::mem::replace(&mut train.is_watched, true) {
            tokio::spawn(self.0.clone().send_when_idle());
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        found: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let (Shared { io, state, .. }, mut count) = (&*self.0, 0);
        while count == 0 {
            // An error concerns one packet, which QUIC takes as lost.
            let _ = ready!(io.poll_read_ready(context))?.try_io(|_| {
                count = state.recv(io.into(), buffers, found)?;
                // A short batch shows that the socket is empty, which spares the call that would say so.
                if count < quinn::udp::BATCH_SIZE { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
        }
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.io.get_ref().local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.0.state.may_fragment()
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.state.max_gso_segments().min(BATCH)
    }

    /// This only sizes the buffers, and the kernel joins no more than 64 KiB.
    fn max_receive_segments(&self) -> usize {
        self.0.state.gro_segments().min(u16::MAX.div_ceil(MAX_PACKET).into())
    }
}

/// Each connection waits by itself.
struct Writable {
    socket: Arc<Shared>,
    wait: Mutex<Option<BoxFuture<'static, ()>>>,
}

impl UdpPoller for Writable {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, wait } = &mut *self;
        if socket.is_full.load(Relaxed) {
            let socket = socket.clone();
            let waiting = wait.get_mut().get_or_insert_with(|| Box::pin(async move { socket.await_room().await }));
            ready!(waiting.as_mut().poll(context));
        }
        *wait.get_mut() = None;
        Poll::Ready(Ok(()))
    }
}

impl std::fmt::Debug for Writable {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.socket.fmt(formatter)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::future::poll_fn;

    use futures_util::future::{join_all, poll_immediate};

    use super::*;

    #[tokio::test]
    async fn every_connection_waits_while_the_socket_is_full_and_no_longer() {
        let socket = Arc::new(Socket::new(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap());
        let (options, itself) = (socket2::SockRef::from(&socket.0.io), socket.local_addr().unwrap().into());
        // Loopback takes every packet at once, so only one that is held back can fill the buffer.
        options.set_send_buffer_size(0).unwrap();
        options.send_to_with_flags(&[0; 30_000], &itself, libc::MSG_MORE).unwrap();
        socket.0.is_full.store(true, Relaxed);

        let mut pollers = [(); 2].map(|()| socket.clone().create_io_poller());
        let mut room =
            join_all(pollers.iter_mut().map(|poller| poll_fn(|context| poller.as_mut().poll_writable(context))));
        for _ in 0..3 {
            assert!(poll_immediate(&mut room).await.is_none());
            tokio::task::yield_now().await;
        }
        options.send_to(&[], &itself).unwrap();
        assert!(room.await.iter().all(Result::is_ok));
        assert!(!socket.0.is_full.load(Relaxed));
    }
}
