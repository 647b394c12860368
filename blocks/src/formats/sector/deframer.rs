//! From decoded sync blocks to tracks.

use anyhow::{Result, ensure};

use super::numbering::{NumberSurvey, Spacing};
use super::*;
use crate::failure::NoRecording;
use crate::output::{Basis, Ledger};
use crate::packet::{Confidence, Packet, Place, RecentStretches, Track, Word, Words};
use crate::runtime::Serial;
use crate::sync::{GatheredTrack, RowGatherer};

/// How far from its place a preamble or postamble may be, in cells.
const LABEL_SLACK: f64 = 40.0;

/// The tracks that frames may wait for their numbering to show.
const TRACKS_SURVEYED: f64 = 2.2;

const ROW_NUMBERS: &str = "row_numbers";

/// Places in a sector, in cells after the sync of row 0.
#[derive(Clone)]
struct Places {
    start: f64,
    preamble: f64,
    postamble: f64,
    end: f64,
    slack: f64,
}

impl Places {
    fn of(sector: &Sector) -> Self {
        let Geometry { rows, symbol_cells, block_sync, run_up, .. } = sector.geometry;
        let area = sector.area_cells() as f64;
        let symbols = |count: usize| (count * symbol_cells) as f64;
        let sync = block_sync.cells() as f64;
        let preamble = -area - symbols(IDENTIFICATION_BYTES + sector.auxiliary_bytes) - sync;
        let postamble = (rows * sector.row_layout().cells) as f64 + area;
        let run_up = (run_up.0.cells() * run_up.1) as f64;
        let start = preamble - sync - run_up;
        let end = postamble + symbols(IDENTIFICATION_BYTES);
        Places { start, preamble, postamble, end, slack: LABEL_SLACK + 0.02 * area }
    }
}

/// Sorts the sync blocks into tracks, and reads each track's preamble and postamble.
///
/// It takes frames that have been through the inner code. A row that is missing, or whose number does not suit its
/// place, comes out erased. The first tracks show how the rows are numbered.
#[derive(Clone)]
pub struct SectorDeframer {
    sector: Sector,
    places: Places,
    gatherer: RowGatherer,
    /// The samples that the track being gathered may lie in.
    stretches: RecentStretches,
    samples_seen: u64,
    tracks: u64,
    /// Until the numbering is settled, and the packets that wait for that.
    survey: Option<NumberSurvey>,
    held: Vec<Packet<Words>>,
    /// Where the numbering is kept, and under which name.
    ledger: Ledger,
    name: String,
    has_begun: bool,
}

/// Whether a postamble repeats an identification. Earlier recordings have ID-1's two marks in the first byte.
fn repeats(preamble: &Word, postamble: &Word) -> bool {
    let marks = [preamble.bytes[0], postamble.bytes[0]];
    (marks[0] == marks[1] || marks == [PREAMBLE_MARK, POSTAMBLE_MARK])
        && address_in(preamble) == address_in(postamble)
}

fn address_in(label: &Word) -> u64 {
    label.bytes[1..IDENTIFICATION_BYTES].iter().rfold(0, |address, &byte| address << 8 | u64::from(byte))
}

impl SectorDeframer {
    /// The deframer for this format.
    pub fn new(sector: Sector) -> Self {
        let places = Places::of(&sector);
        let layout = sector.row_layout();
        let gatherer = RowGatherer::new(layout);
        let spacing = Spacing { row: layout.cells as f64, preamble: places.preamble };
        // ID-1, which has addresses, also says how its rows are numbered.
        let survey = (!sector.has_addresses).then(|| NumberSurvey::new(layout.rows, layout.bytes, spacing));
        SectorDeframer {
            sector,
            places,
            gatherer,
            stretches: RecentStretches::default(),
            samples_seen: 0,
            tracks: 0,
            survey,
            held: Vec::new(),
            ledger: Ledger::default(),
            name: String::new(),
            has_begun: false,
        }
    }

    /// Keeps the numbering in a ledger, for a run that starts further on. One that reads again only takes it from there.
    #[doc(hidden)]
    pub fn keeping_in(self, ledger: &Ledger, name: &str, reads_again: bool) -> Self {
        let survey = self.survey.filter(|_| !reads_again);
        SectorDeframer { survey, ledger: ledger.clone(), name: name.into(), ..self }
    }

    /// Takes the rows to be numbered so, whatever they show.
    pub fn with_numbering(mut self, numbering: Numbering) -> Result<Self> {
        ensure!(
            numbering.numbers(self.sector.geometry.rows).is_some(),
            "this format's rows cannot be numbered so"
        );
        self.renumber(numbering);
        Ok(SectorDeframer { survey: None, has_begun: true, ..self })
    }

    fn renumber(&mut self, numbering: Numbering) {
        let numbers = numbering.numbers(self.sector.geometry.rows);
        self.gatherer.renumber(numbers.filter(|_| numbering != Numbering::default()));
    }

    fn settle(&mut self, numbering: Numbering) {
        self.renumber(numbering);
        if self.survey.take().is_some() {
            self.ledger.change_calibrations(|all| all.add(&self.name, 0, &numbering));
            self.ledger.settled(ROW_NUMBERS, numbering.to_string(), numbering == Numbering::default());
        }
    }

    /// Whether the packets that are held span enough tracks to show all that they can.
    fn has_waited_long(&self) -> bool {
        let first = self.held.first().and_then(|packet| packet.payload.words.first()?.place);
        let end = self.held.last().map_or(0, |packet| packet.origin.span.end);
        first.is_none_or(|first| {
            first.cells_until(end as f64) > TRACKS_SURVEYED * (self.places.end - self.places.start)
        })
    }

    /// Takes the packets that are held, by the likeliest numbering so far.
    fn release(&mut self, out: &mut Vec<Packet<Words>>) {
        match self.survey.as_ref().map(NumberSurvey::verdict) {
            Some((numbering, true)) => self.settle(numbering),
            Some((numbering, false)) => self.renumber(numbering),
            None => {}
        }
        std::mem::take(&mut self.held).into_iter().for_each(|packet| self.take(packet, out));
    }

    fn take(&mut self, packet: Packet<Words>, out: &mut Vec<Packet<Words>>) {
        self.samples_seen = packet.origin.span.end;
        self.stretches.add(&packet.origin, 1.1 * (self.places.end - self.places.start));
        for word in packet.payload.words {
            // The first half of a longer track would pass for a whole one, if its data is constant.
            let is_beyond = word.bytes.first().is_some_and(|&number| !self.gatherer.has_number(number));
            if is_beyond && word.weakest() >= Confidence::from_bits(48) {
                self.gatherer.close(f64::INFINITY);
                continue;
            }
            let finished = self.gatherer.push(word);
            self.send(finished, false, out);
        }
        let finished = self.gatherer.advance_to(packet.origin.span.end as f64);
        self.send(finished, false, out);
    }

    fn describe(&self, found: &GatheredTrack) -> Track {
        let sector = &self.sector;
        let places = &self.places;
        let label = |cells: f64, mark: u8, len: usize| {
            let is_label =
                |word: &&Word| word.bytes.len() >= len && (word.bytes[0] == mark || !sector.has_addresses);
            found.frames_near(cells, places.slack).find(is_label)
        };
        let preamble = label(places.preamble, PREAMBLE_MARK, IDENTIFICATION_BYTES + sector.auxiliary_bytes);
        let postamble = label(places.postamble, POSTAMBLE_MARK, IDENTIFICATION_BYTES);
        let corrected = |row: &Word| (row.weakest() > Confidence::ERASED).then_some(row.corrected);
        let addressed = preamble.into_iter().chain(postamble).filter(|_| sector.has_addresses);
        let claimed_addresses: Vec<u64> = addressed.map(address_in).collect();
        let has_both_ends = !sector.has_addresses || matches!(claimed_addresses[..], [a, b] if a == b);
        let mut track = Track {
            extent: found.anchors.sample_at(places.start)..found.anchors.sample_at(places.end),
            samples_per_cell: Place::mean_samples_per_cell(found.anchors.places()),
            claimed_addresses,
            may_be_kindred: true,
            may_be_spliced: found.anchors.is_spliced || !has_both_ends,
            identification: preamble
                .filter(|_| !sector.has_addresses)
                .map(|label| label.bytes[..IDENTIFICATION_BYTES].to_vec()),
            identification_is_sure: preamble.zip(postamble).is_some_and(|(first, last)| repeats(first, last)),
            row_numbers: self.gatherer.numbers().cloned(),
            auxiliary: preamble
                .map(|label| label.bytes[IDENTIFICATION_BYTES..][..sector.auxiliary_bytes].to_vec()),
            snr_db: Place::snr_db(found.anchors.places()),
            profile: Track::profile_of(&found.rows.iter().map(corrected).collect::<Vec<_>>()),
            ..Track::default()
        };
        track.count_rows(&found.rows);
        track
    }

    fn send(&mut self, sector: Option<GatheredTrack>, at_end: bool, out: &mut Vec<Packet<Words>>) {
        let Some(sector) = sector else { return };
        let mut track = self.describe(&sector);
        if let Some(survey) = &self.survey
            && self.ledger.conventions().iter().all(|point| point.name != ROW_NUMBERS)
        {
            let reading = format!("{}. --set deframe.row_numbers sets that", survey.verdict().0);
            self.ledger.add_convention(ROW_NUMBERS, reading, Basis::Guessed);
        }
        let slack = self.places.slack * track.samples_per_cell;
        track.partial =
            track.extent.start < -slack || (at_end && track.extent.end > self.samples_seen as f64 + slack);

        let mut packet = Packet::numbered(self.tracks, sector.rows.into_iter().collect());
        let span = track.extent.start as u64..(track.extent.end as u64).min(self.samples_seen);
        packet.origin.samples = self.stretches.around(&span);
        packet.origin.span = span;
        packet.origin.track = Some(track.into());
        self.tracks += 1;
        out.push(packet);
    }
}

impl Serial for SectorDeframer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        if !std::mem::replace(&mut self.has_begun, true)
            && let Some(numbering) = self.ledger.calibrations().at(&self.name, 0)
        {
            self.settle(numbering);
        }
        let Some(survey) = &mut self.survey else {
            self.take(packet, out);
            return Ok(());
        };
        packet.payload.words.iter().for_each(|word| survey.add(word));
        let (_, is_settled) = survey.verdict();
        self.held.push(packet);
        if is_settled || self.has_waited_long() {
            self.release(out);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.release(out);
        let finished = self.gatherer.close(f64::INFINITY);
        self.send(finished, true, out);
        if self.tracks == 0 { Err(NoRecording::without_tracks().into()) } else { Ok(()) }
    }
}
