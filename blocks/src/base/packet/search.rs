//! The way back from a word to the signal that it was read from, for turbo equalization.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

/// A value that a byte may have, or that a code expects of it.
///
/// It is given as a change to the byte as read, so a randomizer on the way makes no difference to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Candidate {
    /// What to add to the byte, modulo 2.
    pub(crate) change: u8,
    /// In a result, how much less likely it is than the best. In a prior, how much likelier than any other value.
    pub(crate) nats: f32,
}

/// A soft-in soft-out decoder of a line code, with the signal of one word.
pub(crate) trait LineSearch: Send + Sync + RefUnwindSafe {
    /// The likely values of each byte, each once, given a prior for some of them.
    fn candidates(&self, priors: &[Option<Candidate>]) -> Vec<Vec<Candidate>>;
}

/// A [`LineSearch`] that the copies of a word share.
#[derive(Clone)]
pub(crate) struct SharedSearch(pub(crate) Arc<dyn LineSearch>);

impl fmt::Debug for SharedSearch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("SharedSearch").finish_non_exhaustive()
    }
}

/// It is no part of a word's value.
impl PartialEq for SharedSearch {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
