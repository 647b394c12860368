//! Decoding the 8/9 code from the signal itself, which spends the code's ninth bit on correcting errors.
//!
//! The digital sum picks one of each byte's two words, so most detector errors leave a sequence that no encoder
//! would write. A search of the sums finds the likeliest one that it would.

use std::sync::Arc;

use super::eight_nine_lattice::{Cost, Edge, NARROW, NAT, Prior, WIDE, search};
use crate::dsp::Isa;
use crate::packet::{Candidate, Confidence, LineSearch, Reliability, SharedSearch, SoftSignal, Word};

/// The `count` bytes from cell `first` on, with their reliabilities and the means to search them again.
pub(super) fn decode(signal: &Arc<SoftSignal>, first: usize, count: usize) -> Word {
    let mut word = Word::new(vec![0; count], Confidence::ERASED);
    word.reliability = vec![Reliability::NONE; count];
    let lattice = search(Isa::current(), signal, first, &vec![None; count], NARROW);
    for (place, (edges, unvaried)) in lattice.symbols().enumerate() {
        let Some(best) = edges.iter().min_by_key(|edge| edge.cost) else { continue };
        let Some(byte) = best.meaning.byte else { continue };
        let rivals =
            edges.iter().map(|edge| if edge.meaning.byte == Some(byte) { Cost::MAX } else { edge.cost });
        let lead = f32::from(rivals.fold(Cost::MAX, Cost::min) - best.cost) / NAT;
        word.bytes[place] = byte;
        word.confidence[place] = Confidence::UNCHECKED;
        word.reliability[place] =
            Reliability::from_log_odds(lead.min(unvaried.max(NARROW.reliable_llr) + 3.0));
    }
    let read = WordSignal { signal: signal.clone(), first, bytes: word.bytes.clone() };
    word.search = Some(SharedSearch(Arc::new(read)));
    word
}

/// Where a word lies in the signal, and the bytes that it was read as.
struct WordSignal {
    signal: Arc<SoftSignal>,
    first: usize,
    bytes: Vec<u8>,
}

impl LineSearch for WordSignal {
    fn candidates(&self, priors: &[Option<Candidate>]) -> Vec<Vec<Candidate>> {
        let prior = |(place, byte): (usize, &u8)| {
            (*priors.get(place)?).map(|prior| (byte ^ prior.change, prior.nats))
        };
        let priors: Vec<Prior> = self.bytes.iter().enumerate().map(prior).collect();
        let list = |((edges, _), read): ((&[Edge], f32), &u8)| {
            let mut edges = edges.to_vec();
            edges.sort_by_key(|edge| edge.cost);
            let mut list = Vec::<Candidate>::new();
            for edge in &edges {
                let Some(change) = edge.meaning.byte.map(|byte| byte ^ read) else { continue };
                if list.iter().all(|listed| listed.change != change) {
                    list.push(Candidate { change, nats: f32::from(edge.cost - edges[0].cost) / NAT });
                }
            }
            list
        };
        search(Isa::current(), &self.signal, self.first, &priors, WIDE)
            .symbols()
            .zip(&self.bytes)
            .map(list)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{EightNineEncode, NrziEncode};
    use crate::detect::{Detector, Npml, SoftNpml};
    use crate::medium::IdealChannel;
    use crate::packet::{Packet, Words};
    use crate::runtime::Stage;
    use crate::testing::random_bytes;

    #[test]
    fn priors_on_some_bytes_correct_their_neighbours() -> anyhow::Result<()> {
        let sent = random_bytes(1, 3000);
        let words = Words::from_iter([Word::new(sent.clone(), Confidence::CERTAIN)]);
        let levels = NrziEncode.process(EightNineEncode.process(Packet::new(words))?)?;
        let cells = IdealChannel::new(7.0, 1).process(levels)?.payload;
        let signal = SoftNpml(Npml::new(16)?).detect(&cells.0).signal.unwrap();
        let word = decode(&signal, 0, sent.len());

        let costs_on = |isa| -> Vec<Cost> {
            search(isa, &signal, 0, &[None; 3000], WIDE).edges.iter().map(|edge| edge.cost).collect()
        };
        assert!(Isa::available().into_iter().all(|isa| costs_on(isa) == costs_on(Isa::available()[0])));

        let error = |place: usize| word.bytes[place] ^ sent[place];
        let wrong_at_odd_places = |priors: &[Option<Candidate>]| {
            let lists = word.search.as_ref().unwrap().0.candidates(priors);
            let is_wrong =
                |&place: &usize| lists[place].first().map(|best| best.change) != Some(error(place));
            (1..sent.len()).step_by(2).filter(is_wrong).count()
        };
        let prior =
            |place: usize| place.is_multiple_of(2).then(|| Candidate { change: error(place), nats: 12.0 });
        let without = wrong_at_odd_places(&[]);
        let with = wrong_at_odd_places(&(0..sent.len()).map(prior).collect::<Vec<_>>());
        assert!(2 * with < without, "{with} against {without}");
        Ok(())
    }
}
