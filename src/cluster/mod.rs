//! This node among its peers.
//!
//! [`Membership`] knows who owns what, [`Replicator`] who lacks what, and [`Purger`] what is dead. Each is
//! a set of pure rules with a driver that does the waiting and the talking.

mod catch_up;
pub mod directory;
mod discovery;
mod domains;
pub mod holdings;
mod joining;
mod membership;
mod purger;
mod replicator;
mod ring;
mod roster;
mod spaces;
mod view;

pub use catch_up::CatchUp;
pub use discovery::Discovery;
pub use membership::{ForgetError, ForgetReport, Identity, Membership, Network};
#[cfg(test)]
pub use purger::LogFile;
pub use purger::{PurgeLog, PurgeReport, Purger};
pub use replicator::{Filled, InMemory, Relay, Replicator};
#[cfg(feature = "internals")]
pub use roster::Roster;
pub use roster::{Member, State};
pub use spaces::{Space, Spaces};
pub use view::{Peer, View};
