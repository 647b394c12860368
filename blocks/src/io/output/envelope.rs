//! The level of the signal along a track, which a deck's guides are set by.

/// The parts of a track that an envelope tells apart, at most.
const PARTS: usize = 32;

/// The latest envelope is the mean of about so many tracks.
const MEMORY: f32 = 3.0;

/// The envelopes of one head, as rms shares of full scale from the start of its track to the end.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Envelope {
    /// The mean of all its tracks.
    pub mean: Vec<f32>,
    /// That of the last few.
    pub latest: Vec<f32>,
    /// How many there were.
    pub tracks: u64,
}

impl Envelope {
    /// The envelope of a track with these powers along it, at a full scale of ±32768.
    pub(crate) fn of_powers(powers: &[f32]) -> Vec<f32> {
        let part = |index: usize| {
            let first = index * powers.len() / PARTS;
            let own = &powers[first..((index + 1) * powers.len() / PARTS).max(first + 1)];
            (own.iter().sum::<f32>() / own.len() as f32).sqrt() / 32768.0
        };
        if powers.is_empty() { Vec::new() } else { (0..PARTS).map(part).collect() }
    }

    pub(super) fn add(&mut self, track: &[f32]) {
        self.tracks += 1;
        for (all, memory) in
            [(&mut self.mean, self.tracks as f32), (&mut self.latest, MEMORY.min(self.tracks as f32))]
        {
            all.resize(track.len(), 0.0);
            all.iter_mut().zip(track).for_each(|(mean, level)| *mean += (level - *mean) / memory);
        }
    }
}
