//! The registered format that a signal is most like, and how it differs from that.

use tapeflow_blocks::analysis::{CellAnalysis, Certainty, Period};
use tapeflow_blocks::packet::Bits;

use crate::{Format, Registry, Role};

/// A sync with more than one cell in so many wrong is another sync.
const CELLS_FOR_A_WRONG_ONE: usize = 8;

/// A format that is like a signal.
#[derive(Clone, Debug)]
pub struct Nearest {
    /// Which.
    pub format: &'static Format,
    /// How the signal differs from it, in words.
    pub differences: Vec<String>,
    /// Its name, and those of the others that are just as like it.
    pub(super) kin: Vec<&'static str>,
}

/// What a format's receiver is told.
struct Expected {
    /// Its sync in a form that does not depend on the polarity: each cell added to the one `lag` before it.
    sync: Vec<bool>,
    lag: usize,
    period: usize,
}

fn differenced(cells: &[bool], lag: usize) -> Vec<bool> {
    cells.iter().zip(cells.iter().skip(lag)).map(|(a, b)| a != b).collect()
}

impl Expected {
    fn of(registry: &Registry, format: &Format) -> Option<Self> {
        let graph = format.play();
        let params = &graph.blocks[graph.in_role(registry, Role::ACQUIRE).first()?].params;
        let value = |name: &str| params.get(name).map(|setting| &setting.value);
        let cells: Vec<bool> = value("pattern")?.as_str()?.parse::<Bits>().ok()?.iter().collect();
        let period = value("period")?.as_integer()? as usize;
        Some(match value("precoded").and_then(toml::Value::as_bool) {
            Some(true) => Expected { sync: cells, lag: 2, period },
            _ => Expected { sync: differenced(&cells, 1), lag: 1, period },
        })
    }

    /// The fewest cells in which it differs from the usual frame, at any place in that.
    fn wrong_cells(&self, frames: &[Bits]) -> Option<usize> {
        let len = frames.first()?.len();
        let cell = |frame: &Bits, at: usize| {
            let before = self.lag == 2 && frame.get((at + len - 1) % len);
            frame.get(at % len) != before
        };
        let ones = |at: usize| frames.iter().filter(|frame| cell(frame, at)).count();
        let shares: Vec<f64> = (0..len).map(|at| ones(at) as f64 / frames.len() as f64).collect();
        let is_wrong = |at: usize, wanted: bool| (shares[at % len] - f64::from(wanted)).abs() > 0.25;
        let wrong_from =
            |first: usize| (first..).zip(&self.sync).filter(|&(at, &wanted)| is_wrong(at, wanted)).count();
        (0..len).map(wrong_from).min()
    }

    fn differences(&self, period: &Period, wrong_cells: usize, is_own_sync: bool) -> Vec<String> {
        let of_period = format!("its frames have {} cells, not {}", period.cells, self.period);
        let of_sync = match wrong_cells {
            _ if !is_own_sync => "it has another sync".to_owned(),
            1 => "one transition of its sync differs".to_owned(),
            count => format!("{count} transitions of its sync differ"),
        };
        let all = [(period.cells != self.period, of_period), (wrong_cells > 0, of_sync)];
        all.into_iter().filter_map(|(differs, text)| differs.then_some(text)).collect()
    }
}

/// What each format's signal is known by, of those that have a sync at a fixed period.
#[derive(Default)]
pub(crate) struct Signatures(Vec<(&'static Format, Expected)>);

impl Signatures {
    pub(crate) fn of(registry: &Registry) -> Self {
        Signatures(
            registry.formats().filter_map(|format| Some((format, Expected::of(registry, format)?))).collect(),
        )
    }

    pub(super) fn nearest_to(&self, cells: &CellAnalysis) -> Option<Nearest> {
        let period = cells.period.as_ref().filter(|period| period.certainty > Certainty::Guess)?;
        let compare = |&(format, ref expected): &(&'static Format, Expected)| {
            let wrong_cells = expected.wrong_cells(&cells.folded)?;
            let is_own_sync =
                cells.scrambler.is_none() && CELLS_FOR_A_WRONG_ONE * wrong_cells < expected.sync.len();
            let differences = expected.differences(period, wrong_cells, is_own_sync);
            let rank = (!is_own_sync, differences.len(), wrong_cells, period.cells.abs_diff(expected.period));
            (is_own_sync || period.cells == expected.period)
                .then_some((rank, Nearest { format, differences, kin: Vec::new() }))
        };
        let all: Vec<_> = self.0.iter().filter_map(compare).collect();
        let (best, nearest) = all.iter().min_by_key(|(rank, _)| *rank)?;
        let kin = all.iter().filter(|(rank, _)| rank == best).map(|(_, other)| other.format.name).collect();
        Some(Nearest { kin, ..nearest.clone() })
    }

    pub(super) fn names(&self) -> Vec<&'static str> {
        self.0.iter().map(|(format, _)| format.name).collect()
    }
}
