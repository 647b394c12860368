//! The way through POWER ON (6.8.1), which a reset takes again, and the way to a stop.

use std::sync::MutexGuard;
use std::thread;
use std::time::Duration;

use super::media::Media;
use super::{Deck, Recorder, State, Transport};

const POLL: Duration = Duration::from_millis(10);

impl Recorder {
    /// Stops the recording and the playback, and waits for any test or erasure, which cannot be left half done.
    fn come_to_rest(&self) -> MutexGuard<'_, Deck> {
        loop {
            let mut deck = self.deck();
            deck.playing = None;
            match deck.recording {
                Transport::Stopped if deck.chore.is_none() => return deck,
                Transport::Stopped => {}
                _ => deck.recording = Transport::Stopping,
            }
            drop(deck);
            thread::sleep(POLL);
        }
    }

    /// Waits until no reset has the recorder in POWER ON.
    pub(super) fn wait_for_power(&self) {
        while self.deck().is_powering_on {
            thread::sleep(POLL);
        }
    }

    /// Goes from POWER ON through the built-in test, with nothing kept but what the media holds.
    pub(super) fn restart(&self) {
        let mut deck = self.come_to_rest();
        // This also lets go of the folder's lock, which mounting takes again.
        *deck = Deck { playbacks: deck.playbacks, chore: Some((State::Bit, 0)), ..Deck::new() };
        match Media::mount(&self.0.folder, self.0.options.capacity) {
            Ok(media) => deck.mount(media),
            Err(error) => (self.0.log)(&format!("{}: {error:#}", self.0.folder.display())),
        }
        let setup = deck.setup;
        drop(deck);
        self.test(setup);
    }

    /// Stops whatever runs, and waits until the media is in order.
    pub fn power_off(&self) {
        self.wait_for_power();
        self.come_to_rest().media = None;
    }
}
