//! Data that was played earlier, with the damage that its report lists.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};
use tapeflow_blocks::adapt::BytesToWords;
use tapeflow_blocks::output::{Ledger, Segment, Spill, Ticket, hex};
use tapeflow_blocks::packet::{Confidence, Packet, Word, Words};
use tapeflow_blocks::runtime::Serial;

use super::{Digested, StoredReport};

/// Spans of bytes in rising order. They wait in a spill file, since they grow with the tape.
#[derive(Default)]
struct Spans {
    spill: Spill<Range<u64>>,
    later: Ticket,
    next: Range<u64>,
}

impl Spans {
    fn push(&mut self, span: Range<u64>) -> Result<()> {
        self.later.end = self.spill.put(&span)?.end;
        Ok(())
    }

    /// Marks what they cover of a word that starts at `offset`.
    fn mark(&mut self, word: &mut Word, offset: u64) -> Result<()> {
        let end = offset + word.bytes.len() as u64;
        loop {
            let [from, to] =
                [self.next.start, self.next.end].map(|place| (place.clamp(offset, end) - offset) as usize);
            word.confidence[from..to].fill(Confidence::UNCHECKED);
            if self.next.end > end || self.later.is_empty() {
                return Ok(());
            }
            self.next = self.spill.take_first(&mut self.later)?;
        }
    }
}

/// Passes an output on as words that are as sure as when it was played. It fails if they are not the report's.
pub(crate) struct MarkedWords {
    report: PathBuf,
    expected: Digested,
    /// The damage, and the first byte of each later segment, which does not follow on from the one before.
    untrusted: [Spans; 2],
    words: BytesToWords,
    digest: Sha256,
    offset: u64,
}

impl MarkedWords {
    pub(crate) fn open(path: &Path, ledger: &Ledger) -> Result<Self> {
        let report = StoredReport::open(path)?;
        ensure!(
            report.content == Some(crate::registry::Content::Bytes),
            "{}: its format gives no stream of bytes",
            report.name()
        );
        if report.summary.cut_short {
            ledger.cut_short("the run that made the data was cut short");
        }
        let mut damage = Spans::default();
        let mut seams = Spans::default();
        report.read_damage(|span| damage.push(span.offset..span.offset + span.length))?;
        report.read("segments", |Segment { offset, .. }| {
            if offset > 0 { seams.push(offset..offset.saturating_add(1)) } else { Ok(()) }
        })?;
        Ok(MarkedWords {
            report: path.into(),
            expected: report.digested(),
            untrusted: [damage, seams],
            words: BytesToWords::default(),
            digest: Sha256::new(),
            offset: 0,
        })
    }

    fn mark(&mut self, packets: &mut [Packet<Words>]) -> Result<()> {
        for word in packets.iter_mut().flat_map(|packet| &mut packet.payload.words) {
            self.untrusted.iter_mut().try_for_each(|spans| spans.mark(word, self.offset))?;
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
        let found = Digested { bytes: self.offset, sha256: hex(&self.digest.finalize_reset()) };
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
            let mut listed = Spans::default();
            spans.iter().for_each(|span| listed.push(span.clone()).unwrap());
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
