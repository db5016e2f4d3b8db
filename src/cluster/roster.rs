//! Who is in the cluster, as plain rules over events and the time.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{
    config::ClusterSettings,
    peer::{PeerKey, wire::Profile},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Alive,
    /// It has missed a PING.
    Suspect,
    Down,
    /// It said that it is stopping. Its objects stay its own for a while, in case it returns. Then it is forgotten.
    Leaving,
}

impl State {
    pub const ALL: [Self; 4] = [Self::Alive, Self::Suspect, Self::Down, Self::Leaving];

    pub fn name(self) -> &'static str {
        ["alive", "suspect", "down", "leaving"][self as usize]
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub address: SocketAddr,
    pub profile: Arc<Profile>,
    pub state: State,
    /// Changes whenever it may have lost or missed chunks.
    pub epoch: u64,
    /// Any message resets it, a missed PONG lowers it, and zero means down.
    counter: u32,
    first_heard: Instant,
    pub last_heard: Instant,
}

impl Member {
    pub fn new(address: SocketAddr, profile: Arc<Profile>, now: Instant) -> Self {
        let state = if profile.leaving { State::Leaving } else { State::Alive };
        Self { address, profile, state, epoch: 0, counter: 1, first_heard: now, last_heard: now }
    }

    pub fn is_responsive(&self) -> bool {
        self.counter > 0
    }

    /// Whether an operator who writes `name` means this member, which has `key`.
    pub fn is_called(&self, key: PeerKey, name: &str) -> bool {
        self.profile.name == name || name.parse().is_ok_and(|named: PeerKey| named == key)
    }
}

/// Each method returns whether anything changed that a view of the cluster shows.
pub struct Roster {
    members: BTreeMap<PeerKey, Member>,
    ping_count: u32,
    leave_grace: Duration,
    forget_after: Duration,
    epochs: u64,
}

impl Roster {
    pub fn new(settings: &ClusterSettings) -> Self {
        Self {
            members: BTreeMap::new(),
            ping_count: settings.ping_count,
            leave_grace: settings.leave_grace.0,
            forget_after: settings.forget_after.0,
            epochs: 0,
        }
    }

    pub fn members(&self) -> &BTreeMap<PeerKey, Member> {
        &self.members
    }

    pub fn heard(&mut self, key: PeerKey, address: SocketAddr, mut profile: Arc<Profile>, now: Instant) -> bool {
        let known = self.members.get(&key);
        let same_run = known.filter(|known| known.profile.incarnation == profile.incarnation);
        // A PING sent before the farewell may arrive after it.
        if let Some(known) = same_run.filter(|known| known.profile.leaving) {
            profile = known.profile.clone();
        }
        let unbroken = same_run.filter(|known| known.state != State::Down && known.profile.sites == profile.sites);
        let epoch = unbroken.map_or(self.epochs + 1, |known| known.epoch);
        let first_heard = known.map_or(now, |known| known.first_heard);
        let member = Member { epoch, counter: self.ping_count, first_heard, ..Member::new(address, profile, now) };
        let shown = |member: &Member| (member.address, member.state, member.epoch, member.is_responsive());
        let changed = known.is_none_or(|known| shown(known) != shown(&member) || known.profile != member.profile);
        self.epochs = self.epochs.max(epoch);
        let newcomer = known.is_none().then(|| member.profile.name.clone());
        self.members.insert(key, member);
        newcomer.iter().for_each(|name| _ = self.drop_replaced(name));
        changed
    }

    pub fn missed(&mut self, key: PeerKey) -> bool {
        let Some(member) = self.members.get_mut(&key).filter(|member| member.is_responsive()) else { return false };
        member.counter -= 1;
        let before = member.state;
        if member.state != State::Leaving {
            member.state = if member.is_responsive() { State::Suspect } else { State::Down };
        }
        let (changed, name) = (member.state != before || !member.is_responsive(), member.profile.name.clone());
        self.drop_replaced(&name) || changed
    }

    /// Forgets those who left and whose grace is over, and those who stay down.
    pub fn tick(&mut self, now: Instant) -> bool {
        let (leave_grace, forget_after) = (self.leave_grace, self.forget_after);
        self.drop_silent(|_, member| match member.state {
            State::Leaving => !member.is_responsive() && now.duration_since(member.last_heard) >= leave_grace,
            State::Down => now.duration_since(member.last_heard) >= forget_after,
            State::Alive | State::Suspect => false,
        })
    }

    /// Forgets the members of this name or key that have missed their last PING.
    pub fn forget(&mut self, name: &str) -> bool {
        self.drop_silent(|key, member| member.is_called(key, name))
    }

    /// A node that has lost its data directory returns with a new key. Namesakes that have run side by side, as
    /// they do on one host by default, are different nodes.
    fn drop_replaced(&mut self, name: &str) -> bool {
        let namesakes = self.members.values().filter(|member| member.profile.name == name);
        let Some(newest) = namesakes.map(|member| member.first_heard).max() else { return false };
        self.drop_silent(|_, member| member.profile.name == name && member.last_heard < newest)
    }

    fn drop_silent(&mut self, is_meant: impl Fn(PeerKey, &Member) -> bool) -> bool {
        let before = self.members.len();
        self.members.retain(|&key, member| member.counter == self.ping_count || !is_meant(key, member));
        self.members.len() < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: PeerKey = PeerKey([1; 20]);

    fn hear(roster: &mut Roster, incarnation: u64, leaving: bool, now: Instant) -> bool {
        let profile = Profile { name: "a".into(), incarnation, leaving, ..Profile::default() };
        roster.heard(KEY, ([127, 0, 0, 1], 1).into(), profile.into(), now)
    }

    fn state(roster: &Roster) -> Option<State> {
        roster.members.get(&KEY).map(|member| member.state)
    }

    #[test]
    fn five_misses_in_a_row_mean_down_and_an_hour_means_forgotten() {
        let (mut roster, now) = (Roster::new(&ClusterSettings::default()), Instant::now());
        assert!(hear(&mut roster, 1, false, now));
        assert!(!hear(&mut roster, 1, false, now));
        assert_eq!([(); 4].map(|()| roster.missed(KEY)), [true, false, false, false]);
        assert_eq!(state(&roster), Some(State::Suspect));
        hear(&mut roster, 1, false, now);
        assert_eq!([(); 6].map(|()| roster.missed(KEY)), [true, false, false, false, true, false]);
        assert!(!roster.tick(now + Duration::from_secs(3599)));
        assert_eq!(state(&roster), Some(State::Down));
        assert!(roster.tick(now + Duration::from_secs(3600)));
        assert_eq!(state(&roster), None);
    }

    #[test]
    fn a_member_that_left_has_a_minute_to_return() {
        let (mut roster, now) = (Roster::new(&ClusterSettings::default()), Instant::now());
        hear(&mut roster, 1, true, now);
        hear(&mut roster, 1, false, now);
        (0..9).for_each(|_| _ = roster.missed(KEY));
        roster.tick(now + Duration::from_secs(59));
        assert_eq!(state(&roster), Some(State::Leaving));
        roster.tick(now + Duration::from_secs(60));
        assert_eq!(state(&roster), None);
        hear(&mut roster, 2, false, now + Duration::from_secs(61));
        assert_eq!(state(&roster), Some(State::Alive));
    }

    #[test]
    fn a_namesake_replaces_a_silent_member_unless_the_two_have_run_side_by_side() {
        for (last_heard, remains) in [(0, None), (2, Some(State::Suspect))] {
            let (mut roster, now) = (Roster::new(&ClusterSettings::default()), Instant::now());
            hear(&mut roster, 1, false, now);
            let namesake = Arc::new(Profile { name: "a".into(), ..Profile::default() });
            roster.heard(PeerKey([2; 20]), ([127, 0, 0, 1], 2).into(), namesake, now + Duration::from_secs(1));
            hear(&mut roster, 1, false, now + Duration::from_secs(last_heard));
            assert_eq!(state(&roster), Some(State::Alive));
            roster.missed(KEY);
            assert_eq!(state(&roster), remains);
        }
    }

    #[test]
    fn a_restart_begins_a_new_epoch_and_one_missed_ping_does_not() {
        let (mut roster, now) = (Roster::new(&ClusterSettings::default()), Instant::now());
        hear(&mut roster, 1, false, now);
        let first = roster.members[&KEY].epoch;
        roster.missed(KEY);
        hear(&mut roster, 1, false, now);
        assert_eq!(roster.members[&KEY].epoch, first);
        hear(&mut roster, 2, false, now);
        assert_ne!(roster.members[&KEY].epoch, first);
    }
}
