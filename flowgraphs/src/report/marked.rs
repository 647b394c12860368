//! Data that was played earlier, with the doubt that its report lists.

use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use tapeflow_blocks::adapt::BytesToWords;
use tapeflow_blocks::output::{Ledger, Segment};
use tapeflow_blocks::packet::{Confidence, Packet, Word, Words};
use tapeflow_blocks::runtime::Serial;
use tempfile::SpooledTempFile;

use super::{Digested, StoredReport};

/// Spans of bytes in rising order. They wait in a temporary file, since they grow with the tape.
struct Spans {
    later: BufReader<SpooledTempFile>,
    left: u64,
    next: Range<u64>,
}

impl Spans {
    const CANNOT: &str = "cannot use a temporary file";

    fn collect(list: impl FnOnce(&mut dyn FnMut(Range<u64>) -> Result<()>) -> Result<()>) -> Result<Self> {
        let (mut file, mut left) = (SpooledTempFile::new(1 << 20), 0);
        let mut writer = BufWriter::new(&mut file);
        list(&mut |span| {
            left += 1;
            writer
                .write_all([span.start, span.end].map(u64::to_le_bytes).as_flattened())
                .context(Self::CANNOT)
        })?;
        writer.flush().context(Self::CANNOT)?;
        drop(writer);
        file.rewind().context(Self::CANNOT)?;
        Ok(Spans { later: BufReader::new(file), left, next: 0..0 })
    }

    /// Marks what they cover of a word that starts at `offset`.
    fn mark(&mut self, word: &mut Word, offset: u64) -> Result<()> {
        let end = offset + word.bytes.len() as u64;
        loop {
            let [from, to] =
                [self.next.start, self.next.end].map(|place| (place.clamp(offset, end) - offset) as usize);
            word.confidence[from..to].fill(Confidence::UNCHECKED);
            if self.next.end > end || self.left == 0 {
                return Ok(());
            }
            let mut ends = [[0; 8]; 2];
            self.later.read_exact(ends.as_flattened_mut()).context(Self::CANNOT)?;
            let [start, end] = ends.map(u64::from_le_bytes);
            (self.next, self.left) = (start..end, self.left - 1);
        }
    }
}

/// Passes an output on as words that are as sure as when it was played. It fails if they are not the report's.
pub(crate) struct MarkedWords {
    report: PathBuf,
    expected: Digested,
    /// The damage, and the first byte of each later segment, which does not follow on from the one before.
    doubts: [Spans; 2],
    words: BytesToWords,
    digest: Sha256,
    offset: u64,
}

impl MarkedWords {
    pub(crate) fn open(path: &Path, ledger: &Ledger) -> Result<Self> {
        let report = StoredReport::open(path)?;
        ensure!(
            report.sink_of_type("data_sink").is_some(),
            "{}: its format gives no stream of bytes",
            report.name()
        );
        if report.summary.cut_short {
            ledger.cut_short("the run that made the data was cut short");
        }
        let damage =
            Spans::collect(|add| report.read_damage(|span| add(span.offset..span.offset + span.length)))?;
        let seams =
            Spans::collect(|add| {
                report.read("segments", |Segment { offset, .. }| {
                    if offset > 0 { add(offset..offset.saturating_add(1)) } else { Ok(()) }
                })
            })?;
        Ok(MarkedWords {
            report: path.into(),
            expected: report.content(),
            doubts: [damage, seams],
            words: BytesToWords::default(),
            digest: Sha256::new(),
            offset: 0,
        })
    }

    fn mark(&mut self, packets: &mut [Packet<Words>]) -> Result<()> {
        for word in packets.iter_mut().flat_map(|packet| &mut packet.payload.words) {
            self.doubts.iter_mut().try_for_each(|spans| spans.mark(word, self.offset))?;
            self.digest.update(&word.bytes);
            self.offset += word.bytes.len() as u64;
        }
        Ok(())
    }
}

impl Serial for MarkedWords {
    type In = u8;
    type Out = Packet<Words>;

    fn feed(&mut self, input: &[u8], out: &mut Vec<Packet<Words>>) -> Result<()> {
        let first = out.len();
        self.words.feed(input, out)?;
        self.mark(&mut out[first..])
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let first = out.len();
        self.words.finish(out)?;
        self.mark(&mut out[first..])?;
        let found = Digested { bytes: self.offset, sha256: super::hex(&self.digest.finalize_reset()) };
        self.expected.expect(&found, Path::new("the data"), &self.report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_are_marked_wherever_the_words_are_cut() {
        let spans = [0..1, 3..3, 4..19, 19..20, 29..30];
        for length in 1..=30 {
            let mut listed = Spans::collect(|add| spans.iter().cloned().try_for_each(add)).unwrap();
            for offset in (0..30).step_by(length) {
                let mut word = Word::new(vec![0; length], Confidence::CERTAIN);
                listed.mark(&mut word, offset).unwrap();
                for (place, &sure) in (offset..).zip(&word.confidence) {
                    assert_eq!(sure < Confidence::VERIFIED, spans.iter().any(|span| span.contains(&place)));
                }
            }
        }
    }
}
