//! Pictures of the signal, for people.

/// What the signal looks like. Frequencies are shares of the bit rate.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Portrait {
    /// Each frequency, and the mean power there.
    pub spectrum: Vec<[f64; 2]>,
    /// Each frequency, and the gain of the equalizer there.
    pub equalizer: Vec<[f64; 2]>,
    /// The equalized signal over two cells, in [`Portrait::EYE_STEPS`] steps a cell, at many places.
    pub eye: Vec<Vec<f32>>,
    /// How many of the latest cells fall in each of equal steps from −1.6 to 1.6. It is empty if there was no signal.
    pub histogram: Vec<u32>,
}

impl Portrait {
    /// The points of the eye in a cell.
    pub const EYE_STEPS: usize = 6;
}
