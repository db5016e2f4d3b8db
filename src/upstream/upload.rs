//! The body of a request that is passed through.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// Clones share one stream, so a request that never connected can be sent to another origin.
#[derive(Clone)]
pub struct Upload {
    length: Option<u64>,
    stream: Arc<Mutex<Stream>>,
}

struct Stream {
    pieces: mpsc::Receiver<Option<Bytes>>,
    moved: bool,
}

impl Upload {
    /// The sender ends the body with `None`. If it is dropped before, the request is broken off.
    pub fn channel(length: Option<u64>) -> (mpsc::Sender<Option<Bytes>>, Self) {
        let (sender, pieces) = mpsc::channel(2);
        (sender, Self { length, stream: Arc::new(Mutex::new(Stream { pieces, moved: false })) })
    }

    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        let (pieces, upload) = Self::channel(Some(bytes.len() as u64));
        let _ = (pieces.try_send(Some(bytes)), pieces.try_send(None));
        upload
    }

    /// Whether any bytes have gone out since the last call.
    pub(super) fn has_moved(&self) -> bool {
        std::mem::take(&mut self.stream.lock().moved)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut stream = self.stream.lock();
        let piece = std::task::ready!(stream.pieces.poll_recv(context));
        stream.moved = true;
        Poll::Ready(match piece {
            Some(piece) => piece.map(|bytes| Ok(Frame::data(bytes))),
            None => Some(Err(io::ErrorKind::UnexpectedEof.into())),
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.length.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
