//! Drops a member that is gone for good, here and on every other.

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::Membership;
use crate::{
    cluster::view::Peer,
    peer::{
        Protocol,
        wire::{Delete, Message, Pong},
    },
};

/// Member names, sorted.
#[derive(Default, Serialize, Deserialize)]
pub struct ForgetReport {
    /// These list it no more.
    pub applied: Vec<String>,
    /// These did not answer, still hear from it, or run the first release.
    pub pending: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ForgetError {
    #[error("no member is called {0:?}")]
    Unknown(String),
    #[error("{0:?} still answers, and would join again at once; stop it first")]
    Answers(String),
}

impl Membership {
    /// `name` may be a peer key.
    pub async fn forget_everywhere(&self, name: &str) -> Result<ForgetReport, ForgetError> {
        let was_known_here = match self.forget(name) {
            Err(answers @ ForgetError::Answers(_)) => return Err(answers),
            outcome => outcome.is_ok(),
        };
        // Whether the member knew it; nothing if it may know it still.
        let tell = async |peer: &Peer| {
            if peer.key == self.key() {
                return Some(was_known_here);
            }
            let link = peer.open_link().filter(|link| link.version() > Protocol::V1)?;
            match link.ask(Message::Delete(Delete::Member(name.into())), self.settings.ping_timeout.0).await {
                Ok(Message::Pong(Pong::Done)) => Some(true),
                Ok(Message::Pong(Pong::Miss)) => Some(false),
                _ => None,
            }
        };
        let view = self.view();
        // One that has stopped keeps no list.
        let running = || view.everyone().filter(|peer| !peer.member.profile.leaving || peer.live_link().is_some());
        let (mut report, answers) = (ForgetReport::default(), join_all(running().map(tell)).await);
        if !answers.contains(&Some(true)) {
            return Err(ForgetError::Unknown(name.into()));
        }
        for (peer, knew) in running().zip(answers) {
            if knew.is_some() { &mut report.applied } else { &mut report.pending }
                .push(peer.member.profile.name.clone());
        }
        report.applied.sort();
        report.pending.sort();
        Ok(report)
    }

    /// On this node alone.
    pub fn forget(&self, name: &str) -> Result<(), ForgetError> {
        let mut table = self.table.lock();
        if table.roster.forget(name) {
            self.publish(&mut table);
            return Ok(());
        }
        let answers = self.view.load().everyone().any(|peer| peer.member.is_called(peer.key, name));
        Err(if answers { ForgetError::Answers(name.into()) } else { ForgetError::Unknown(name.into()) })
    }
}
