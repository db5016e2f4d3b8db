//! One HTTP/2 connection, whose streams all run in its task.

use std::{
    future::{pending, poll_fn},
    pin::pin,
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use h2::{Reason, RecvStream, SendStream, server::SendResponse};
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    Front,
    connection::Connection,
    handler::{self, Head},
    record::Record,
    reply,
    response::Response,
    transport::Transport,
};
use crate::{object::Failure, read::Piece, upstream::Upload};

const MAX_STREAMS: u32 = 128;
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 2 << 20;

/// What one stream may have waiting for the socket.
const SEND_BUFFER: usize = 128 << 10;

/// As many as HTTP/1 takes. HTTP/2 counts some bytes more for each, and for its four of its own.
const MAX_FIELDS: usize = 96;
const FIELD_OVERHEAD: u32 = 32;

pub async fn serve(front: &Front, transport: Transport, stopping: CancellationToken) -> Option<()> {
    let connection = transport.connection().clone();
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(front.settings.max_header_size.0 as u32 + FIELD_OVERHEAD * (MAX_FIELDS as u32 + 4))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake(transport);
    let mut http = timeout(front.settings.read_timeout.0, handshake).await.ok()?.ok()?;
    let (mut streams, mut stopped, mut is_closing) = (FuturesUnordered::new(), pin!(stopping.cancelled()), false);
    loop {
        tokio::select! {
            biased;
            () = &mut stopped, if !is_closing => {
                is_closing = true;
                http.graceful_shutdown();
            }
            Some(_) = streams.next() => {}
            accepted = http.accept() => {
                let (request, respond) = accepted?.ok()?;
                streams.push(exchange(front, &connection, request, respond));
            }
        }
    }
}

/// Ends as soon as the client resets the stream, and so frees whatever the request waits for.
async fn exchange(
    front: &Front,
    connection: &Rc<Connection>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let ((parts, stream), working) = (request.into_parts(), connection.work());
    let mut head = Head {
        method: parts.method,
        target: parts.uri.path_and_query().map_or("", |target| target.as_str()),
        named_authority: parts.uri.authority().map(|authority| authority.as_str()),
        headers: parts.headers.iter().collect(),
    };
    let mut record = Record::begin(front, connection, &mut head);
    let mut body = RequestBody { stream, first: None, timeout: front.settings.read_timeout.0 };
    // A client may end the stream with an empty frame, and only that shows that there is no body.
    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    let has_body = if is_read { Ok(false) } else { body.peek(head.content_length()).await };
    let (pieces, upload) = (has_body == Ok(true)).then(|| Upload::channel(head.content_length())).unzip();
    let mut uploading = pin!(body.pass_on(pieces).fuse());

    // A cookie may be split into any number of fields.
    let is_crowded = parts.headers.iter().filter(|(name, _)| *name != header::COOKIE).count() > MAX_FIELDS;
    let mut response = match has_body {
        Err(fault) => reply::failure(&fault),
        _ if is_crowded => {
            reply::text(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, format!("more than {MAX_FIELDS} header fields"))
        }
        _ => tokio::select! {
            biased;
            _ = poll_fn(|context| respond.poll_reset(context)) => return None,
            fault = &mut uploading => reply::failure(&fault),
            response = handler::respond(front, connection, &head, record.arrival, upload) => response,
        },
    };
    drop(working);
    record.note_reply(&mut response);
    let is_bodiless = head.method == Method::HEAD || !response.may_have_body() || response.body.length() == Some(0);
    let mut stream = respond.send_response(head_of(&response), is_bodiless).ok().filter(|_| !is_bodiless)?;
    let mut left = response.body.length();
    while left != Some(0) {
        let working = connection.work();
        let piece = tokio::select! {
            biased;
            piece = poll_fn(|context| response.body.poll_piece(context)) => piece,
            _ = poll_fn(|context| stream.poll_reset(context)) => return None,
            fault = &mut uploading => Err(fault),
        };
        drop(working);
        match piece {
            Ok(Some(Piece::Bytes(bytes))) => {
                left = left.map(|left| left.saturating_sub(bytes.len() as u64));
                send(&mut stream, connection, bytes, left == Some(0), &mut record.sent).await?;
            }
            Ok(None) if left.is_none() => return stream.send_data(Bytes::new(), true).ok(),
            broken => {
                record.note_failure(&broken.err().unwrap_or_else(Failure::unreadable));
                stream.send_reset(Reason::INTERNAL_ERROR);
                break;
            }
        }
    }
    Some(())
}

async fn send(
    stream: &mut SendStream<Bytes>,
    connection: &Rc<Connection>,
    mut bytes: Bytes,
    is_last: bool,
    sent: &mut u64,
) -> Option<()> {
    while !bytes.is_empty() {
        stream.reserve_capacity(bytes.len());
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context)).await?.ok()?;
        }
        let part = bytes.split_to(stream.capacity().min(bytes.len()));
        *sent += part.len() as u64;
        stream.send_data(part, is_last && bytes.is_empty()).ok()?;
        connection.note_progress();
    }
    Some(())
}

fn head_of(response: &Response) -> http::Response<()> {
    let mut head = http::Response::new(());
    *head.status_mut() = response.status;
    for (name, value) in response.fields() {
        if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
            let _ = head.headers_mut().try_append(name, value);
        }
    }
    if let Some(length) = response.body.length().filter(|_| response.may_have_body()) {
        let _ = head.headers_mut().try_insert(header::CONTENT_LENGTH, length.into());
    }
    head
}

struct RequestBody {
    stream: RecvStream,
    first: Option<Bytes>,
    timeout: Duration,
}

impl RequestBody {
    /// Whether there is one.
    async fn peek(&mut self, length: Option<u64>) -> Result<bool, Failure> {
        if length.is_none() {
            self.first = self.next().await?;
        }
        Ok(length.is_some() || self.first.is_some())
    }

    /// Ends only with the body's fault.
    async fn pass_on(mut self, pieces: Option<mpsc::Sender<Option<Bytes>>>) -> Failure {
        while let Some(pieces) = &pieces {
            let piece = match self.next().await {
                Ok(piece) => piece,
                Err(fault) => return fault,
            };
            let is_end = piece.is_none();
            if pieces.send(piece).await.is_err() || is_end {
                break;
            }
        }
        pending().await
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        while self.first.as_ref().is_none_or(Bytes::is_empty) {
            let frame = timeout(self.timeout, self.stream.data()).await.map_err(|_| Failure::stalled_upload())?;
            let Some(piece) = frame.transpose().map_err(|_| Failure::malformed_upload())? else { return Ok(None) };
            let _ = self.stream.flow_control().release_capacity(piece.len());
            self.first = Some(piece);
        }
        Ok(self.first.take())
    }
}
