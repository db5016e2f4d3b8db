//! A relay with no cache in it: bare quinn, with a file read at one end and a TCP socket written at the other.

use std::{
    io::{IoSlice, Write},
    net::{SocketAddr, TcpListener},
    sync::Arc,
    thread,
};

use bytes::Bytes;
use quinn::Connection;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    bare_quic::{BareQuic, Source},
    support::{Result, origin},
};

/// The most packets that go out in one write.
const GATHERED: usize = 256;

/// It serves videos until it is dropped.
pub struct BareRelay {
    pub address: SocketAddr,
    _stop: DropGuard,
}

impl BareRelay {
    pub fn start() -> Result<Self> {
        let (mut file, listener) = (tempfile::tempfile()?, TcpListener::bind("127.0.0.1:0")?);
        file.write_all(&origin::NOISE)?;
        listener.set_nonblocking(true)?;
        let (quic, stop) = (BareQuic::connect(Source::File(Arc::new(file)))?, CancellationToken::new());
        let relay = Self { address: listener.local_addr()?, _stop: stop.clone().drop_guard() };
        thread::spawn(move || {
            let quic = quic;
            quic.receiver.block_on(stop.run_until_cancelled(accept(listener, &quic.connection)))
        });
        Ok(relay)
    }
}

/// A failure here shows at the client.
async fn accept(listener: TcpListener, owner: &Connection) -> Option<()> {
    let listener = tokio::net::TcpListener::from_std(listener).ok()?;
    loop {
        tokio::spawn(relay(listener.accept().await.ok()?.0, owner.clone()));
    }
}

async fn relay(mut client: TcpStream, owner: Connection) -> Option<()> {
    client.set_nodelay(true).ok()?;
    let (requests, mut replies) = client.split();
    let (mut lines, mut packets) = (BufReader::new(requests).lines(), vec![Bytes::new(); GATHERED]);
    while let Some(line) = lines.next_line().await.ok()? {
        let Some((path, _)) = line.strip_prefix("GET ").and_then(|rest| rest.split_once(' ')) else { continue };
        let (mut request, mut reply) = owner.open_bi().await.ok()?;
        request.write_all(path.as_bytes()).await.ok()?;
        request.finish().ok()?;
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", origin::content(path)?.len());
        replies.write_all(head.as_bytes()).await.ok()?;
        while let Some(count) = reply.read_chunks(&mut packets).await.ok()? {
            let mut slices: Vec<_> = packets[..count].iter().map(|packet| IoSlice::new(packet)).collect();
            let mut unsent = &mut slices[..];
            while !unsent.is_empty() {
                let written = replies.write_vectored(unsent).await.ok()?;
                IoSlice::advance_slices(&mut unsent, written);
            }
        }
    }
    Some(())
}
