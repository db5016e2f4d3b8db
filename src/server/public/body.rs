//! A reply's body, and the pace at which it goes out.

use std::{
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use tokio::time::Sleep;

use super::{connection::Connection, handler::Incoming};
use crate::{clock::Pacer, config::CommonSettings, object::Failure, read::Piece, upstream};

/// A capped connection is written to about this often each second.
const WRITES_PER_SECOND: u64 = 20;

pub enum Body {
    /// Not sent, but of this length if it were.
    Absent(Option<u64>),
    Whole(Bytes),
    Streamed(Streamed),
}

pub struct Streamed {
    pieces: BoxStream<'static, Result<Piece, Failure>>,
    length: Option<u64>,
    unsent: Option<Piece>,
    write_size: u64,
    pace: Option<Box<Pace>>,
}

struct Pace {
    rate: u64,
    connection: Rc<Connection>,
    /// The wait before a write of this size.
    pause: Option<(Pin<Box<Sleep>>, u64)>,
}

impl Body {
    pub fn streamed(incoming: &Incoming<'_>, length: Option<u64>, bytes: upstream::Body) -> Self {
        Self::of_pieces(incoming, length, bytes.map_ok(Piece::Bytes).boxed())
    }

    pub fn of_pieces(
        incoming: &Incoming<'_>,
        length: Option<u64>,
        pieces: BoxStream<'static, Result<Piece, Failure>>,
    ) -> Self {
        let settings = &incoming.site.settings;
        let pace = |rate| Box::new(Pace { rate, connection: incoming.connection.clone(), pause: None });
        let (write_size, pace) = (Self::write_size(settings), settings.rate_limit.map(|rate| pace(rate.0)));
        Self::Streamed(Streamed { pieces, length, unsent: None, write_size, pace })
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

    /// The next piece, which is never empty; `None` at the end.
    pub fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Piece>, Failure>> {
        match self {
            Self::Whole(bytes) if !bytes.is_empty() => Poll::Ready(Ok(Some(Piece::Bytes(std::mem::take(bytes))))),
            Self::Absent(_) | Self::Whole(_) => Poll::Ready(Ok(None)),
            Self::Streamed(streamed) => streamed.poll_piece(context),
        }
    }
}

impl Streamed {
    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Piece>, Failure>> {
        let unsent = loop {
            match &mut self.unsent {
                Some(unsent) if unsent.size() > 0 => break unsent,
                _ => self.unsent = None,
            }
            match ready!(self.pieces.poll_next_unpin(context)).transpose()? {
                None => return Poll::Ready(Ok(None)),
                piece => self.unsent = piece,
            }
        };
        let mut len = self.write_size.min(unsent.size());
        if let Some(Pace { rate, connection, pause }) = self.pace.as_deref_mut() {
            let pacer = connection.pacer.get_or_init(|| Pacer::new(*rate));
            let (wait, booked) = pause.get_or_insert_with(|| (Box::pin(tokio::time::sleep(pacer.delay(len))), len));
            ready!(wait.as_mut().poll(context));
            (len, *pause) = (*booked, None);
        }
        Poll::Ready(Ok(if len == unsent.size() { self.unsent.take() } else { Some(unsent.split_to(len)) }))
    }
}
