//! The asking side of a GET for an object.

use std::{ops::Range, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::Instant;

use super::{
    Exchange, Link, PeerError, Priority,
    wire::{Get, Message, ObjectGet, Pong, Put, VersionRule},
};
use crate::{
    allocator::LARGE_BUFFER,
    object::{CacheResult, Failure, ObjectMeta},
};

/// Once a peer has answered, it sends something at least every 200 ms; this allows it two misses.
const LATER_TIMEOUT: Duration = Duration::from_millis(500);

/// The longest that a peer may go on saying that it is working.
const WORK_LIMIT: Duration = Duration::from_secs(300);

pub enum ObjectReply {
    Found { meta: Arc<ObjectMeta>, result: CacheResult, body: Box<PeerBody> },
    Miss,
    Pass,
}

impl ObjectReply {
    /// Asks, and waits for the metadata. `hedge_after` is the least silence that is borne.
    ///
    /// An asker that `keeps` the bytes ends its half of the stream only when it has them, which tells the peer so.
    pub async fn get(link: &Arc<Link>, get: ObjectGet, hedge_after: Duration, keeps: bool) -> Result<Self, PeerError> {
        let (request, want, rule) = (get.request.clone(), get.want, get.version);
        let first_timeout = link.timeout(hedge_after);
        let asking = async {
            let mut exchange = link.call(Message::Get(Get::Object(get)), Priority::Client).await?;
            if !keeps {
                exchange.finish();
            }
            let first = exchange.receive().await?;
            Ok((exchange, first))
        };
        let (exchange, first) = link.unless_silent(first_timeout, pin!(asking)).await?;
        let timeout = first_timeout.max(LATER_TIMEOUT);
        let mut body = Box::new(PeerBody { exchange, timeout, span: 0..0, open_ended: false, announced: 0 });
        let answer = if first == Message::Pong(Pong::Working) { body.next_message().await? } else { first };
        match answer {
            Message::Put(Put::Meta { meta, result }) => {
                let meta = meta.receive(link).filter(|meta| meta.key == request.key).ok_or(PeerError::Unexpected)?;
                if matches!(rule, VersionRule::Exactly(version) if version != meta.version) {
                    return Err(PeerError::Unexpected);
                }
                body.span = rule.bytes(want, &meta);
                body.open_ended = meta.length.is_none();
                Ok(Self::Found { meta, result, body })
            }
            Message::Pong(Pong::Miss) => Ok(Self::Miss),
            Message::Pong(Pong::Pass) => Ok(Self::Pass),
            Message::Pong(Pong::Failed(failure)) => Err(PeerError::Relayed(failure)),
            _ => Err(PeerError::Unexpected),
        }
    }
}

pub struct PeerBody {
    exchange: Exchange,
    timeout: Duration,
    span: Range<u64>,
    /// Whether only the peer knows where the object ends.
    open_ended: bool,
    /// Raw bytes still to come before the next frame.
    announced: usize,
}

impl PeerBody {
    /// The bytes still to come.
    pub fn span(&self) -> Range<u64> {
        self.span.clone()
    }

    /// `None` only after the last byte; a peer that stops short is an error.
    pub async fn next(&mut self) -> Result<Option<Bytes>, PeerError> {
        while self.announced == 0 {
            if self.span.is_empty() {
                return Ok(None);
            }
            match self.next_message().await? {
                Message::Put(Put::Bytes(len @ 1..)) if u64::from(len) <= self.span.end - self.span.start => {
                    self.announced = len as usize;
                }
                Message::Pong(Pong::Done) if self.open_ended => self.span.end = self.span.start,
                Message::Pong(Pong::Miss) => return Err(PeerError::Relayed(Failure::not_cached())),
                Message::Pong(Pong::Failed(failure)) => return Err(PeerError::Relayed(failure)),
                _ => return Err(PeerError::Unexpected),
            }
        }
        let link = self.exchange.link.clone();
        let bytes = link
            .unless_silent(self.timeout, pin!(self.exchange.receive_bytes(self.announced.min(LARGE_BUFFER))))
            .await?;
        self.announced -= bytes.len();
        self.span.start += bytes.len() as u64;
        Ok(Some(bytes))
    }

    async fn next_message(&mut self) -> Result<Message, PeerError> {
        after_working(&mut self.exchange, self.timeout).await
    }
}

impl Link {
    /// A request that has one answer, which the peer may say for a long time that it is working on.
    pub async fn ask_slowly(self: &Arc<Self>, request: Message, hedge_after: Duration) -> Result<Message, PeerError> {
        let timeout = self.timeout(hedge_after.max(LATER_TIMEOUT));
        after_working(&mut self.unless_silent(timeout, pin!(self.call(request, Priority::Client))).await?, timeout)
            .await
    }
}

async fn after_working(exchange: &mut Exchange, timeout: Duration) -> Result<Message, PeerError> {
    let (link, began) = (exchange.link.clone(), Instant::now());
    loop {
        match link.unless_silent(timeout, pin!(exchange.receive())).await? {
            Message::Pong(Pong::Working) if began.elapsed() < WORK_LIMIT => {}
            Message::Pong(Pong::Working) => return Err(PeerError::Silent),
            message => return Ok(message),
        }
    }
}
