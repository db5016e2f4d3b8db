//! The transport on quinn's protocol and socket crates.
//!
//! The `quinn` crate joins the two with a copy and a message for every packet, and sends ten packets a call at most.
//! Here a packet is decrypted where the kernel has put it, and a call is as full as the kernel allows.

mod connection;
mod driver;
mod router;
mod routes;
mod socket;
mod state;
mod stream;
#[cfg(test)]
mod tests;

pub use connection::{Handshake, QuicConnection};
pub use router::{Attempt, Router};
pub use socket::MAX_PACKET;
pub use state::{FIRST_STREAMS, MAX_STREAMS};

fn now() -> std::time::Instant {
    tokio::time::Instant::now().into_std()
}
