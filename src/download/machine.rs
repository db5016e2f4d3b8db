//! The rules of one run of chunks, as a pure function. The actor carries out what they decide.

use crate::object::Failure;

/// Sources that may be lost within one chunk: in all, and without giving a byte.
const MAX_LOSSES: u8 = 64;
const MAX_FRUITLESS_LOSSES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Peers,
    Origins,
}

/// A run never goes from the origins back to the peers. That is why a peer may wait on a run that
/// is at the origin, and no cycle of waits can form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// For an origin slot. No slot is held in any state that waits for a peer.
    Waiting,
    LookingForSource(Side),
    Downloading(Side),
}

impl State {
    pub fn is_at_origin(self) -> bool {
        matches!(self, Self::LookingForSource(Side::Origins) | Self::Downloading(Side::Origins))
    }

    pub fn is_at_peers(self) -> bool {
        matches!(self, Self::LookingForSource(Side::Peers) | Self::Downloading(Side::Peers))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::LookingForSource(_) => "looking_for_source",
            Self::Downloading(_) => "downloading",
        }
    }
}

#[derive(Debug)]
pub enum Event {
    NoPeerHasIt,
    SlotGranted,
    SourceFound,
    ChunkFilled,
    SourceLost {
        gave_bytes: bool,
        resumable: bool,
        failure: Failure,
    },
    Failed(Failure),
    /// Everything asked for is here, or nobody wants it any more.
    NothingLeft,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Effect {
    /// Each of these two asks from the byte that the run has reached.
    AskPeers,
    AskOrigins,
    AwaitSlot,
    FillNextChunk,
    Finish,
    GiveUp(Failure),
    /// The event does not belong in this state.
    Ignore,
}

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub state: State,
    /// False for a copy that no client waits for, and for an object that cannot be resumed.
    pub may_use_origins: bool,
    losses: u8,
    fruitless_losses: u8,
}

impl Machine {
    pub fn start(may_use_origins: bool) -> (Self, Effect) {
        (
            Self { state: State::LookingForSource(Side::Peers), may_use_origins, losses: 0, fruitless_losses: 0 },
            Effect::AskPeers,
        )
    }

    pub fn step(self, event: Event) -> (Self, Effect) {
        use {Side::*, State::*};
        let to = |machine: Self, state, effect| (Self { state, ..machine }, effect);
        match (self.state, event) {
            (_, Event::Failed(failure)) => (self, Effect::GiveUp(failure)),
            (_, Event::NothingLeft) => (self, Effect::Finish),
            (LookingForSource(Peers), Event::NoPeerHasIt) => self.turn_to_origins(),
            (Waiting, Event::SlotGranted) => to(self, LookingForSource(Origins), Effect::AskOrigins),
            (LookingForSource(side), Event::SourceFound) => to(self, Downloading(side), Effect::FillNextChunk),
            (Downloading(_), Event::ChunkFilled) => {
                (Self { losses: 0, fruitless_losses: 0, ..self }, Effect::FillNextChunk)
            }
            (Downloading(side), Event::SourceLost { gave_bytes, resumable, failure }) => {
                let next = Self {
                    losses: self.losses + 1,
                    fruitless_losses: self.fruitless_losses + u8::from(!gave_bytes),
                    may_use_origins: self.may_use_origins && resumable,
                    ..self
                };
                let exhausted = next.losses >= MAX_LOSSES || next.fruitless_losses >= MAX_FRUITLESS_LOSSES;
                match side {
                    Peers if exhausted => Self { losses: 0, fruitless_losses: 0, ..next }.turn_to_origins(),
                    Peers => to(next, LookingForSource(Peers), Effect::AskPeers),
                    Origins if exhausted || !resumable => (next, Effect::GiveUp(failure)),
                    Origins => next.turn_to_origins(),
                }
            }
            _ => (self, Effect::Ignore),
        }
    }

    fn turn_to_origins(self) -> (Self, Effect) {
        if self.may_use_origins {
            (Self { state: State::Waiting, ..self }, Effect::AwaitSlot)
        } else {
            (self, Effect::GiveUp(Failure::not_cached()))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{Effect::*, Event::*, *};

    fn lost(gave_bytes: bool, resumable: bool) -> Event {
        SourceLost { gave_bytes, resumable, failure: Failure::changed() }
    }

    fn effects(may_use_origins: bool, events: impl IntoIterator<Item = Event>) -> Vec<Effect> {
        let (mut machine, first) = Machine::start(may_use_origins);
        let later = events.into_iter().map(|event| {
            let effect;
            (machine, effect) = machine.step(event);
            effect
        });
        std::iter::once(first).chain(later).collect()
    }

    #[test]
    fn peers_are_asked_before_a_slot_is_taken() {
        assert_eq!(
            effects(true, [NoPeerHasIt, SlotGranted, SourceFound, ChunkFilled, NothingLeft]),
            [AskPeers, AwaitSlot, AskOrigins, FillNextChunk, FillNextChunk, Finish]
        );
    }

    #[test]
    fn a_copy_never_reaches_an_origin() {
        assert_eq!(effects(false, [NoPeerHasIt]), [AskPeers, GiveUp(Failure::not_cached())]);
    }

    #[test]
    fn a_lost_source_is_replaced_unless_the_object_cannot_be_resumed() {
        let last = |event| effects(true, [NoPeerHasIt, SlotGranted, SourceFound, event]).pop().unwrap();
        assert_eq!(last(lost(true, true)), AwaitSlot);
        assert_eq!(last(lost(true, false)), GiveUp(Failure::changed()));
        assert_eq!(effects(true, [SourceFound, lost(true, true)]).pop(), Some(AskPeers));
    }

    #[test]
    fn an_event_out_of_turn_is_ignored() {
        assert_eq!(effects(true, [SlotGranted, ChunkFilled]), [AskPeers, Ignore, Ignore]);
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]
        #[test]
        fn a_run_whose_sources_keep_failing_ends_and_never_returns_to_the_peers(luck in prop::collection::vec(any::<bool>(), 600)) {
            let (mut machine, mut effect) = Machine::start(true);
            let mut left_peers = false;
            for lucky in luck {
                left_peers |= effect == AwaitSlot;
                prop_assert!(!(left_peers && effect == AskPeers));
                (machine, effect) = machine.step(match effect {
                    AskPeers if !lucky => NoPeerHasIt,
                    AskPeers | AskOrigins => SourceFound,
                    AwaitSlot => SlotGranted,
                    FillNextChunk => lost(lucky, true),
                    GiveUp(_) => return Ok(()),
                    Finish | Ignore => unreachable!(),
                });
            }
            prop_assert!(false, "the run did not end");
        }
    }
}
