//! One HTTP/1 connection: a request, its reply, and then the next. `actix-http` parses what the client sends.

use std::{
    future::{pending, poll_fn},
    io::{self, Write},
    pin::{Pin, pin},
    rc::Rc,
    task::Poll,
};

use actix_http::{
    ConnectionType, ServiceConfig,
    error::ParseError,
    h1::{Codec, Message, MessageType},
};
use bytes::{Bytes, BytesMut};
use http::{Method, StatusCode};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
    time::{Instant, Sleep, sleep, timeout},
};
use tokio_util::{codec::Decoder, sync::CancellationToken};

use super::{
    Front,
    body::Body,
    connection::{Connection, LINGER},
    handler::{self, Head},
    record::Record,
    reply,
    response::Response,
    transport::Transport,
};
use crate::{
    object::{Failure, FailureKind},
    read::Piece,
    upstream::Upload,
};

/// What is read at once of heads, and of a request's body.
const HEAD_READ: usize = 4 << 10;
const BODY_READ: usize = 64 << 10;

/// Beyond this, pipelined requests wait in the kernel.
const MAX_PIPELINED: usize = 64 << 10;

/// Pieces are joined into one write until it is this long.
const MAX_JOINED: usize = 4 << 10;

struct Http1<'a> {
    front: &'a Front,
    connection: Rc<Connection>,
    transport: Transport,
    codec: Codec,
    received: BytesMut,
    /// Where the rest of the request's body goes, until all of it has come.
    upload: Option<mpsc::Sender<Option<Bytes>>>,
    /// Goes out with the next write, and holds this many bytes of the body.
    unsent: (Vec<u8>, u64),
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    NoBody,
    Sized(u64),
    Chunked,
    UntilClose,
}

pub async fn serve(
    front: &Front,
    config: ServiceConfig,
    transport: Transport,
    stopping: CancellationToken,
) -> Option<()> {
    let (connection, codec) = (transport.connection().clone(), Codec::new(config));
    let (received, unsent) = Default::default();
    let mut http = Http1 { front, connection, transport, codec, received, upload: None, unsent };
    http.run(&stopping).await.ok()?;
    timeout(LINGER, http.close()).await.ok()
}

impl Http1<'_> {
    /// `Ok` if the connection is to be closed in good order.
    async fn run(&mut self, stopping: &CancellationToken) -> io::Result<()> {
        let (mut deadline, mut stopped) = (pin!(sleep(self.front.settings.read_timeout.0)), pin!(stopping.cancelled()));
        let mut is_first = true;
        loop {
            let request = match self.next_request(is_first, deadline.as_mut(), stopped.as_mut()).await {
                Ok(Some(request)) => request,
                Ok(None) => return Ok(()),
                Err(failure) => {
                    let mut refusal = reply::failure(&failure);
                    refusal.date();
                    let framing = self.queue_head(&refusal, false, &Method::GET, &mut false);
                    return self.send_body(&mut refusal.body, framing, &mut 0).await.map(drop);
                }
            };
            if !self.exchange(request, stopping).await? {
                return Ok(());
            }
            is_first = false;
            deadline.as_mut().reset(Instant::now() + self.front.settings.keep_alive.0);
        }
    }

    /// `None` if no other comes in time.
    async fn next_request(
        &mut self,
        mut has_begun: bool,
        mut deadline: Pin<&mut Sleep>,
        mut stopped: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<Option<actix_http::Request>, Failure> {
        let refusal = |status, why: &'static str| Err(Failure::new(FailureKind::Status(status), why));
        loop {
            if !self.received.is_empty() {
                match self.codec.decode(&mut self.received) {
                    Ok(Some(Message::Item(request))) => return Ok(Some(request)),
                    Ok(None) => {}
                    Err(ParseError::TooLarge) => return refusal(431, "the request's head is too large"),
                    Err(ParseError::Uri(_)) if escape_request_line(&mut self.received) => continue,
                    _ => return refusal(400, "the request's head is malformed"),
                }
                if !std::mem::replace(&mut has_begun, true) {
                    deadline.as_mut().reset(Instant::now() + self.front.settings.read_timeout.0);
                }
            }
            let is_idle = self.received.is_empty();
            tokio::select! {
                biased;
                is_open = self.receive(HEAD_READ) => if !is_open {
                    return Ok(None);
                },
                () = &mut deadline => {
                    return if has_begun { refusal(408, "the request's head did not arrive in time") } else { Ok(None) };
                }
                () = &mut stopped, if is_idle => return Ok(None),
            }
        }
    }

    /// Returns whether another request may follow.
    async fn exchange(&mut self, request: actix_http::Request, stopping: &CancellationToken) -> io::Result<bool> {
        let (front, connection, parsed) = (self.front, self.connection.clone(), request.head());
        let (uri, is_http10) = (parsed.uri.clone(), parsed.version == actix_http::Version::HTTP_10);
        let mut head = Head {
            method: Method::from_bytes(parsed.method.as_str().as_bytes()).map_err(io::Error::other)?,
            target: uri.path_and_query().map_or("", |target| target.as_str()),
            named_authority: uri.authority().map(|authority| authority.as_str()),
            headers: parsed.headers.iter().collect(),
        };
        // What follows a CONNECT or an upgrade to a WebSocket is no request.
        let mut keeps_alive = self.codec.message_type() != MessageType::Stream
            && parsed.connection_type() != ConnectionType::Close
            && (!is_http10 || self.codec.keep_alive());
        let upload;
        let has_body = self.codec.message_type() == MessageType::Payload;
        (self.upload, upload) = has_body.then(|| Upload::channel(head.content_length())).unzip();
        if has_body && parsed.expect() {
            self.unsent.0.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        // It shares the buffer that the next read needs.
        drop(request);
        self.flush(&mut 0).await?;

        let mut record = Record::begin(front, &connection, &mut head);
        let mut response = tokio::select! {
            biased;
            response = handler::respond(front, &connection, &head, record.arrival, upload) => response,
            fault = self.attend() => {
                keeps_alive = false;
                reply::failure(&fault.ok_or(io::ErrorKind::ConnectionAborted)?)
            }
        };
        record.note_reply(&mut response);
        keeps_alive &= self.discard_unwanted_body() && !front.node.membership.is_leaving() && !stopping.is_cancelled();
        let framing = self.queue_head(&response, is_http10, &head.method, &mut keeps_alive);
        if let Some(failure) = self.send_body(&mut response.body, framing, &mut record.sent).await? {
            record.note_failure(&failure);
            // A clean close would make it look complete.
            connection.must_reset.set(framing == Framing::UntilClose);
            return Err(io::Error::other(failure));
        }
        Ok(keeps_alive)
    }

    /// Passes the request's body on, and watches the client. Ends only with the body's fault, or when the client leaves.
    async fn attend(&mut self) -> Option<Failure> {
        while let Some(upload) = self.upload.clone() {
            // Once nobody wants the body, it is read and dropped.
            let place = upload.reserve().await;
            match self.codec.decode(&mut self.received) {
                Ok(Some(Message::Chunk(piece))) => {
                    self.upload.take_if(|_| piece.is_none());
                    place.into_iter().zip([piece]).for_each(|(place, piece)| place.send(piece));
                }
                Ok(None) => match timeout(self.front.settings.read_timeout.0, self.receive(BODY_READ)).await {
                    Ok(true) => {}
                    Ok(false) => return Some(Failure::malformed_upload()),
                    Err(_) => return Some(Failure::stalled_upload()),
                },
                _ => return Some(Failure::malformed_upload()),
            }
        }
        while self.received.len() < MAX_PIPELINED {
            if !self.receive(HEAD_READ).await {
                return None;
            }
        }
        pending().await
    }

    /// Drops what has come of a body that nobody wants. Returns whether the request is over.
    fn discard_unwanted_body(&mut self) -> bool {
        while self.upload.as_ref().is_some_and(mpsc::Sender::is_closed)
            && let Ok(Some(Message::Chunk(piece))) = self.codec.decode(&mut self.received)
        {
            self.upload.take_if(|_| piece.is_none());
        }
        self.upload.is_none()
    }

    /// Returns whether the client is still there.
    async fn receive(&mut self, room: usize) -> bool {
        if self.received.capacity() - self.received.len() < room / 4 {
            self.received.reserve(room);
        }
        matches!(self.transport.read_buf(&mut self.received).await, Ok(1..))
    }

    fn queue_head(&mut self, response: &Response, is_http10: bool, method: &Method, keeps_alive: &mut bool) -> Framing {
        let (head, status): (_, StatusCode) = (&mut self.unsent.0, response.status);
        let version = if is_http10 { "HTTP/1.0 " } else { "HTTP/1.1 " };
        for part in [version, status.as_str(), " ", status.canonical_reason().unwrap_or(""), "\r\n"] {
            head.extend_from_slice(part.as_bytes());
        }
        head.extend_from_slice(response.lines());
        let length = response.body.length().filter(|_| response.may_have_body());
        let framing = match length {
            _ if method == Method::HEAD || !response.may_have_body() => Framing::NoBody,
            Some(length) => Framing::Sized(length),
            None if is_http10 => Framing::UntilClose,
            None => Framing::Chunked,
        };
        *keeps_alive &= framing != Framing::UntilClose;
        let _ = length.map(|length| write!(head, "Content-Length: {length}\r\n"));
        head.extend_from_slice(if framing == Framing::Chunked { b"Transfer-Encoding: chunked\r\n" } else { b"" });
        head.extend_from_slice(match (*keeps_alive, is_http10) {
            (false, _) => b"Connection: close\r\n\r\n",
            (true, true) => b"Connection: keep-alive\r\n\r\n",
            (true, false) => b"\r\n",
        });
        framing
    }

    /// Returns why the body broke off, if it did. All that came before has then been sent.
    async fn send_body(&mut self, body: &mut Body, framing: Framing, sent: &mut u64) -> io::Result<Option<Failure>> {
        let mut left = if let Framing::Sized(length) = framing { Some(length) } else { None };
        let misfit = || Failure::new(FailureKind::BadReply, "the body is not as long as its head says");
        let failure = loop {
            if framing == Framing::NoBody {
                break None;
            }
            let piece = match self.next_piece(body, sent).await? {
                Ok(Some(piece)) if left.is_none_or(|left| piece.size() <= left) => piece,
                Ok(None) if left.is_none_or(|left| left == 0) => break None,
                Ok(_) => break Some(misfit()),
                Err(failure) => break Some(failure),
            };
            left = left.map(|left| left - piece.size());
            if framing == Framing::Chunked {
                write!(self.unsent.0, "{:x}\r\n", piece.size())?;
            }
            match piece {
                Piece::Bytes(bytes) if self.unsent.0.len() + bytes.len() <= MAX_JOINED => {
                    self.unsent.0.extend_from_slice(&bytes);
                    self.unsent.1 += bytes.len() as u64;
                }
                piece => self.write(piece, sent).await?,
            }
            if framing == Framing::Chunked {
                self.unsent.0.extend_from_slice(b"\r\n");
            }
        };
        if framing == Framing::Chunked && failure.is_none() {
            self.unsent.0.extend_from_slice(b"0\r\n\r\n");
        }
        self.flush(sent).await.map(|()| failure)
    }

    /// Before it waits, it sends all that is queued.
    async fn next_piece(&mut self, body: &mut Body, sent: &mut u64) -> io::Result<Result<Option<Piece>, Failure>> {
        if let Poll::Ready(piece) = poll_fn(|context| Poll::Ready(body.poll_piece(context))).await {
            return Ok(piece);
        }
        self.flush(sent).await?;
        tokio::select! {
            biased;
            piece = poll_fn(|context| body.poll_piece(context)) => Ok(piece),
            _ = self.attend() => Err(io::ErrorKind::ConnectionAborted.into()),
        }
    }

    async fn flush(&mut self, sent: &mut u64) -> io::Result<()> {
        if self.unsent.0.is_empty() { Ok(()) } else { self.write(Piece::Bytes(Bytes::new()), sent).await }
    }

    async fn write(&mut self, piece: Piece, sent: &mut u64) -> io::Result<()> {
        self.transport.send(&self.unsent.0, piece, sent).await?;
        self.unsent.0.clear();
        *sent += std::mem::take(&mut self.unsent.1);
        Ok(())
    }

    /// Closing with unread bytes would reset the connection, and take the reply with it.
    async fn close(&mut self) {
        let _ = self.transport.shutdown().await;
        while self.receive(BODY_READ).await {
            self.received.clear();
        }
    }
}

/// Some clients send UTF-8 in a path as it is, which the decoder refuses. Returns whether there was any.
fn escape_request_line(received: &mut BytesMut) -> bool {
    let line = &received[..memchr::memchr(b'\n', received).unwrap_or(0)];
    let Some(line) = str::from_utf8(line).ok().filter(|line| !line.is_ascii()) else { return false };
    let escaped = percent_encoding::utf8_percent_encode(line, &percent_encoding::AsciiSet::EMPTY).to_string();
    *received = [escaped.as_bytes(), &received[line.len()..]].concat()[..].into();
    true
}
