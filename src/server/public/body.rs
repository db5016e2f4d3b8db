//! A reply's body, and the pace at which it goes out.

use std::{
    cell::Cell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use actix_http::body::{BodySize, MessageBody};
use bytes::Bytes;
use futures_util::StreamExt;
use prometheus::IntCounter;
use tokio::time::Sleep;

use super::{
    connection::{Connection, Working},
    handler::Incoming,
};
use crate::{clock::Pacer, config::CommonSettings, object::Failure, telemetry::Span, upstream};

/// A capped connection is written to about this often each second.
const WRITES_PER_SECOND: u64 = 20;

pub enum Body {
    /// Not sent, but of this length if it were.
    Absent(Option<u64>),
    Whole(Bytes),
    Streamed(Box<Streamed>),
}

pub struct Streamed {
    pieces: upstream::Body,
    length: Option<u64>,
    unsent: Bytes,
    /// Reported at the next poll, so that the reply's head is not lost in the server's buffer.
    failure: Option<Failure>,
    write_size: u64,
    rate: Option<u64>,
    /// The wait before a write of this size.
    pause: Option<(Pin<Box<Sleep>>, usize)>,
    connection: Rc<Connection>,
    working: Option<Working>,
    /// Whether only the end of the connection marks the end of the body.
    pub is_close_delimited: bool,
    failures: IntCounter,
    pub trace: Cell<Option<Span>>,
}

impl Body {
    pub fn streamed(incoming: &Incoming<'_>, length: Option<u64>, pieces: upstream::Body) -> Self {
        let settings = &incoming.site.settings;
        Self::Streamed(Box::new(Streamed {
            pieces,
            length,
            unsent: Bytes::new(),
            failure: None,
            trace: Cell::new(None),
            write_size: Self::write_size(settings),
            rate: settings.rate_limit.map(|rate| rate.0),
            pause: None,
            connection: incoming.connection.clone(),
            working: None,
            is_close_delimited: length.is_none() && incoming.is_http10,
            failures: incoming.front.node.metrics.failed_requests.clone(),
        }))
    }

    /// The most that one write carries.
    pub fn write_size(site: &CommonSettings) -> u64 {
        site.rate_limit.map_or(u64::MAX, |rate| rate.0 / WRITES_PER_SECOND).clamp(site.min_write.0, site.max_write.0)
    }

    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Absent(length) => *length,
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::Streamed(streamed) => streamed.length,
        }
    }
}

impl Streamed {
    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        while self.unsent.is_empty() {
            match ready!(self.pieces.poll_next_unpin(context)) {
                Some(Ok(piece)) => self.unsent = piece,
                Some(Err(failure)) => {
                    self.failures.inc();
                    self.trace.get_mut().iter_mut().for_each(|span| span.fail(&failure));
                    self.connection.must_reset.set(self.is_close_delimited);
                    self.failure = Some(failure);
                    context.waker().wake_by_ref();
                    return Poll::Pending;
                }
                None => return Poll::Ready(None),
            }
        }
        let mut len = self.write_size.min(self.unsent.len() as u64) as usize;
        if let Some(rate) = self.rate {
            let pacer = self.connection.pacer.get_or_init(|| Pacer::new(rate));
            let (pause, booked) =
                self.pause.get_or_insert_with(|| (Box::pin(tokio::time::sleep(pacer.delay(len as u64))), len));
            ready!(pause.as_mut().poll(context));
            (len, self.pause) = (*booked, None);
        }
        Poll::Ready(Some(Ok(self.unsent.split_to(len))))
    }
}

impl MessageBody for Body {
    type Error = Failure;

    fn size(&self) -> BodySize {
        match (self, self.length()) {
            (_, Some(length)) => BodySize::Sized(length),
            (Self::Absent(_), None) => BodySize::None,
            (_, None) => BodySize::Stream,
        }
    }

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        match self.get_mut() {
            Self::Absent(_) => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(std::mem::take(bytes)).filter(|bytes| !bytes.is_empty()).map(Ok)),
            Self::Streamed(streamed) => {
                let working = streamed.connection.work();
                let polled = streamed.poll_piece(context);
                streamed.working = polled.is_pending().then_some(working);
                polled
            }
        }
    }
}
