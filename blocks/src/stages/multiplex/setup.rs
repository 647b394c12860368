//! The setup blocks that start an ARMOR recording (IRIG 106 Appendix L, 1.1), and what else lies between frames.

const PREAMBLE: [u8; 2] = [0xE7, 0x3D];
const END_OF_SYNC: &[u8] = b"EOS";
const COPIES: usize = 3;
const PREAMBLE_BLOCKS: usize = 4;
/// So many bytes of the preamble mark one.
const SHORTEST_PREAMBLE: usize = 16;
/// Far more than a setup has.
const LONGEST_BODY: usize = 1 << 18;

/// The three copies of a setup, for a recorder whose tape blocks have so many bytes.
pub(crate) fn setup_blocks(body: &[u8], tape_block: usize) -> Vec<u8> {
    [&PREAMBLE.repeat((PREAMBLE_BLOCKS * tape_block).max(SHORTEST_PREAMBLE) / 2), END_OF_SYNC, body]
        .concat()
        .repeat(COPIES)
}

/// What the bytes between two frames turn out to be.
#[derive(Debug, Default)]
pub(super) struct Interlude {
    /// Those since the last preamble, or since the start.
    bytes: Vec<u8>,
    /// What came before a first preamble was not blank, or there was more than `bytes` holds.
    has_other: bool,
    /// Whether there have been zeros, ones and anything else.
    seen: [bool; 3],
    preamble_bytes: usize,
    after_preamble: bool,
    bodies: Vec<Vec<u8>>,
}

fn is_blank(bytes: &[u8]) -> bool {
    [0, 0xFF].iter().any(|blank| bytes.iter().all(|byte| byte == blank))
}

impl Interlude {
    pub(super) fn push(&mut self, bytes: &[u8], seeks_setup: bool) {
        for &byte in bytes {
            self.seen[if byte == 0 { 0 } else { 1 + usize::from(byte != 0xFF) }] = true;
            if seeks_setup {
                self.follow_setup(byte);
            }
        }
    }

    fn follow_setup(&mut self, byte: u8) {
        let goes_on = byte == PREAMBLE[self.preamble_bytes % 2];
        self.preamble_bytes =
            if goes_on { self.preamble_bytes + 1 } else { usize::from(byte == PREAMBLE[0]) };
        if self.preamble_bytes == SHORTEST_PREAMBLE {
            self.bytes.truncate(self.bytes.len().saturating_sub(SHORTEST_PREAMBLE - 1));
            self.end_body();
            self.after_preamble = true;
        } else if self.preamble_bytes < SHORTEST_PREAMBLE {
            let is_full = self.bytes.len() >= LONGEST_BODY;
            self.has_other |= is_full && byte != 0 && self.preamble_bytes == 0;
            self.bytes.extend((!is_full).then_some(byte));
        }
    }

    fn end_body(&mut self) {
        let bytes = std::mem::take(&mut self.bytes);
        match bytes.strip_prefix(END_OF_SYNC).filter(|_| self.after_preamble) {
            Some(body) if self.bodies.len() < 4 * COPIES => self.bodies.push(body.to_vec()),
            // A stream may start at any byte of a preamble.
            _ => self.has_other |= !is_blank(bytes.strip_suffix(&PREAMBLE[1..]).unwrap_or(&bytes)),
        }
    }

    /// Whether all its bytes are zeros, or all ones.
    pub(super) fn is_blank(&self) -> bool {
        !(self.seen[2] || self.seen[0] && self.seen[1])
    }

    /// The setup, by the vote of its copies, and whether they and padding are all that there was.
    pub(super) fn setup(&mut self) -> Option<(Vec<u8>, bool)> {
        self.end_body();
        // The last copy runs on to the first frame.
        let holds = |copy: &Vec<u8>, body: &Vec<u8>| copy.strip_prefix(&body[..]).is_some_and(is_blank);
        let votes = |body: &&Vec<u8>| self.bodies.iter().filter(|copy| copy.starts_with(body)).count();
        let whole =
            self.bodies.iter().filter(|body| !body.is_empty() || self.bodies.iter().all(Vec::is_empty));
        let body = whole.rev().max_by_key(votes)?;
        Some((body.clone(), !self.has_other && self.bodies.iter().all(|copy| holds(copy, body))))
    }
}
