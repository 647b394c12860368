//! The block that runs a [`Junction`].

use std::collections::VecDeque;

use futuresdr::runtime::dev::prelude::*;

use super::outbox::Outbox;
use super::{Item, Junction};

/// Inputs `input` and `second` take `J::Item`, and output `output` gives it.
#[derive(Block)]
pub struct JunctionBlock<J: Junction> {
    #[input]
    input: <J::Item as Item>::Reader,
    #[input]
    second: <J::Item as Item>::Reader,
    #[output]
    output: <J::Item as Item>::Writer,
    junction: J,
    waiting: [VecDeque<J::Item>; 2],
    outbox: Outbox<J::Item>,
}

impl<J: Junction> JunctionBlock<J> {
    /// The block for `junction`.
    pub fn new(junction: J) -> Self {
        let input = J::Item::reader();
        let second = J::Item::reader();
        let output = J::Item::writer();
        JunctionBlock { input, second, output, junction, waiting: Default::default(), outbox: Outbox::new() }
    }
}

impl<J: Junction> Kernel for JunctionBlock<J> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.outbox.flush(&mut self.output) && !io.finished {
            for (port, waiting) in [&mut self.input, &mut self.second].into_iter().zip(&mut self.waiting) {
                if waiting.is_empty()
                    && J::Item::receive(port, |items| waiting.extend(items.iter().cloned())).is_none()
                    && !port.finished()
                {
                    return Ok(());
                }
            }
            io.finished = self.waiting.iter().all(VecDeque::is_empty);
            if !io.finished {
                self.junction.join(&mut self.waiting, &mut self.outbox.items);
            }
        }
        Ok(())
    }
}
