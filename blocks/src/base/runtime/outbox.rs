//! The items that wait for room in a port.

use super::Item;

/// What a block has made and not yet sent.
pub(super) struct Outbox<I> {
    pub(super) items: Vec<I>,
    sent: usize,
}

impl<I: Item> Outbox<I> {
    pub(super) fn new() -> Self {
        Outbox { items: Vec::new(), sent: 0 }
    }

    /// Tells whether all has gone.
    pub(super) fn flush(&mut self, writer: &mut I::Writer) -> bool {
        I::send(writer, &mut self.items, &mut self.sent)
    }
}
