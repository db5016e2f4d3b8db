//! How many streams the other side of a connection may open.
//!
//! quinn keeps a slot for every stream that may be opened, and in time each inherits the largest
//! reassembly buffer of any transfer. A fixed high limit would so cost hundreds of megabytes a peer.

use std::sync::Arc;

use parking_lot::Mutex;

pub const FIRST_STREAMS: u32 = 32;
pub const MAX_STREAMS: u32 = 8192;

/// Keeps a connection's limit at twice the streams that are open.
pub struct StreamLimit {
    connection: quinn::Connection,
    open: Mutex<u32>,
}

/// Counts one stream for as long as it lives.
pub struct OpenStream(Arc<StreamLimit>);

impl StreamLimit {
    pub fn new(connection: quinn::Connection) -> Arc<Self> {
        Arc::new(Self { connection, open: Mutex::new(0) })
    }

    pub fn count(self: &Arc<Self>) -> OpenStream {
        self.change(1);
        OpenStream(self.clone())
    }

    fn change(&self, by: i32) {
        let limit = |open: u32| (2 * open).next_power_of_two().clamp(FIRST_STREAMS, MAX_STREAMS);
        let mut open = self.open.lock();
        let before = limit(*open);
        *open = open.saturating_add_signed(by);
        if limit(*open) != before {
            self.connection.set_max_concurrent_bi_streams(limit(*open).into());
        }
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.change(-1);
    }
}
