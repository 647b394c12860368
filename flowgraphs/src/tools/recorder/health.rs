//! The features of `.HEALTH`, and their warnings (6.8.4.10).

/// A bit in a feature's status word.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Warning {
    NoLock,
    Overflow,
    SourceFailed,
    DataLost,
    NotMounted,
    AlmostFull,
    Full,
    Interrupted,
    SinkFailed,
    TestFailed,
}

pub(super) struct Feature {
    pub(super) name: &'static str,
    /// From bit 0 up.
    pub(super) warnings: &'static [(Warning, &'static str)],
    /// Those that are critical, until `.CRITICAL` says otherwise.
    pub(super) mask: u32,
}

pub(super) const FEATURES: [Feature; 5] = [
    Feature {
        name: "Source",
        warnings: &[
            (Warning::NoLock, "No Lock"),
            (Warning::Overflow, "Overflow"),
            (Warning::SourceFailed, "Source Failed"),
        ],
        mask: 0b111,
    },
    Feature { name: "Data", warnings: &[(Warning::DataLost, "Bytes Not Verified")], mask: 0b1 },
    Feature {
        name: "Media",
        warnings: &[
            (Warning::NotMounted, "Not Mounted"),
            (Warning::AlmostFull, "Almost Full"),
            (Warning::Full, "Full"),
            (Warning::Interrupted, "Last Recording Interrupted"),
        ],
        mask: 0b100,
    },
    Feature { name: "Sink", warnings: &[(Warning::SinkFailed, "Playback Failed")], mask: 0b1 },
    Feature { name: "Built-In Test", warnings: &[(Warning::TestFailed, "Test Failed")], mask: 0b1 },
];

impl Feature {
    pub(super) fn word(&self, raised: &[Warning]) -> u32 {
        let bits = self.warnings.iter().zip(0..);
        bits.map(|((warning, _), bit)| u32::from(raised.contains(warning)) << bit).sum()
    }
}
