//! One client connection: its admission, and the rules by which it counts as stalled.

use std::{
    cell::{Cell, OnceCell},
    collections::{HashMap, hash_map::Entry},
    net::IpAddr,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

use crate::{clock::Pacer, config::HttpSettings};

/// How long a closing connection's last bytes are waited for, so that its reply is not reset.
pub const LINGER: Duration = Duration::from_millis(500);

/// Counts the open connections, in all and for each address.
pub struct Admission {
    max_total: usize,
    max_per_address: Option<usize>,
    open: Mutex<(usize, HashMap<IpAddr, usize>)>,
}

/// One admitted connection's place.
pub struct Ticket {
    admission: Arc<Admission>,
    counted_as: Option<IpAddr>,
}

impl Admission {
    pub fn new(settings: &HttpSettings) -> Arc<Self> {
        Arc::new(Self {
            max_total: settings.max_connections,
            max_per_address: settings.max_connections_per_address,
            open: Mutex::default(),
        })
    }

    pub fn open(&self) -> usize {
        self.open.lock().0
    }

    /// A trusted proxy speaks for many clients, so only the total limits it. The error is a status line and a reason.
    pub fn admit(self: &Arc<Self>, address: IpAddr, is_proxy: bool) -> Result<Ticket, (&'static str, &'static str)> {
        let (total, by_address) = &mut *self.open.lock();
        if *total >= self.max_total {
            return Err(("503 Service Unavailable", "too many connections"));
        }
        let limit = self.max_per_address.filter(|_| !is_proxy);
        if let Some(limit) = limit {
            let count = by_address.entry(address).or_default();
            if *count >= limit {
                return Err(("429 Too Many Requests", "too many connections from this address"));
            }
            *count += 1;
        }
        *total += 1;
        Ok(Ticket { admission: self.clone(), counted_as: limit.map(|_| address) })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let (total, by_address) = &mut *self.admission.open.lock();
        *total -= 1;
        if let Some(Entry::Occupied(mut count)) = self.counted_as.map(|address| by_address.entry(address)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// Shared by a connection's socket and its requests.
pub struct Connection {
    pub address: IpAddr,
    pub is_proxy: bool,
    pub is_secure: bool,
    pub is_multiplexed: Cell<bool>,
    /// Set when a reply breaks off that a clean close would make look complete.
    pub must_reset: Cell<bool>,
    /// All replies on the connection share the rate of the first capped site that it meets.
    pub pacer: OnceCell<Pacer>,
    /// HTTP/2 streams that are waiting for this node, not for the client.
    working: Cell<u32>,
    write_is_blocked: Cell<bool>,
    /// How long the client has taken nothing.
    stalled_for: Cell<Duration>,
    write_timeout: Duration,
    _ticket: Ticket,
}

impl Connection {
    pub fn new(address: IpAddr, is_proxy: bool, is_secure: bool, settings: &HttpSettings, ticket: Ticket) -> Rc<Self> {
        Rc::new(Self {
            address,
            is_proxy,
            is_secure,
            is_multiplexed: Cell::new(false),
            must_reset: Cell::new(false),
            pacer: OnceCell::new(),
            working: Cell::new(0),
            write_is_blocked: Cell::new(false),
            stalled_for: Cell::default(),
            write_timeout: settings.write_timeout.0,
            _ticket: ticket,
        })
    }

    /// How often [`has_stalled`](Self::has_stalled) must be called.
    pub fn tick(&self) -> Duration {
        self.write_timeout / 4
    }

    /// Stops the client's clocks until the guard is dropped.
    pub fn work(self: &Rc<Self>) -> Working {
        self.working.set(self.working.get() + 1);
        self.stalled_for.take();
        Working(self.clone())
    }

    /// The client has granted a window, and so is reading.
    pub fn note_progress(&self) {
        self.stalled_for.take();
    }

    pub fn note_write(&self, is_blocked: bool) {
        // HTTP/2 writes frames of its own to a client that takes no data, so they prove nothing.
        let was_blocked = self.write_is_blocked.replace(is_blocked);
        if !is_blocked && (was_blocked || !self.is_multiplexed.get()) {
            self.stalled_for.take();
        }
    }

    /// `has_drained` says whether the client has taken anything from the kernel since the last call.
    /// A slow client may do that for minutes before the socket becomes writable again.
    pub fn has_stalled(&self, has_drained: impl FnOnce() -> bool) -> bool {
        let is_idle = self.working.get() == 0;
        let waits_for_client = match self.write_is_blocked.get() {
            true => !has_drained(),
            false => is_idle && self.is_multiplexed.get(),
        };
        self.stalled_for.set(if waits_for_client { self.stalled_for.get() + self.tick() } else { Duration::ZERO });
        self.stalled_for.get() > self.write_timeout
    }
}

pub struct Working(Rc<Connection>);

impl Drop for Working {
    fn drop(&mut self) {
        self.0.working.set(self.0.working.get() - 1);
    }
}
