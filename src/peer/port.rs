//! The node's UDP port, which has a socket for each worker.
//!
//! The kernel picks a packet's socket by the first byte of its connection ID, and each socket's endpoint issues only
//! IDs that lead back to it.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use quinn_proto::{ConnectionId, ConnectionIdGenerator, HashedConnectionIdGenerator, InvalidCid};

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
