//! A stage that is a function of arrays, as one in another language is. Its ports' types are known only at run time, so
//! packets reach it boxed.

use anyhow::{Context, Result};

use crate::adapt::Unflatten;
use crate::channel::NOISE_OF_DATA;
use crate::packet::{Answer, Arrays, Given, Mark, Origin, Packet, Payload};
use crate::runtime::fused::Boxed;
use crate::runtime::{Chain, Item, Items, PacketSource, Plain, Serial, typed};

/// It is called for each packet in turn, and gives nothing where there is nothing to pass on. A source is given no
/// values, and ends by giving nothing.
pub type Function = Box<dyn FnMut(&Arrays) -> Result<Option<Answer>> + Send>;

/// A piece of a plain stream, which [`Pack`](crate::adapt::Pack) cuts.
#[derive(Clone, Debug)]
pub struct Piece<T>(Vec<T>);

impl<T: Plain + std::fmt::Debug> Payload for Piece<T> {
    const NAME: &'static str = T::NAME;
    type Plain = T;

    fn flatten(&self, origin: &Origin, out: &mut Vec<T>) {
        out.extend_from_slice(&self.0[origin.own_cells(self.0.len())]);
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        Arrays::of_cells(self.0.clone(), origin)
    }
}

impl<T: Plain + std::fmt::Debug> Unflatten for Piece<T> {
    fn unflatten(items: &[T]) -> Self {
        Piece(items.to_vec())
    }
}

/// How one type of item becomes arrays, and is made of them.
#[derive(Clone, Copy)]
pub struct Codec {
    open: fn(Items) -> Result<Vec<Given>>,
    close: fn(Vec<(Answer, Given)>) -> Result<Items>,
}

impl Codec {
    /// That of `I`.
    pub fn of<I: Item>() -> Self {
        Codec {
            open: |items| Ok(typed::<I>(items)?.into_iter().filter_map(I::into_given).collect()),
            close: |answers| {
                let mut items = Vec::<I>::new();
                for (answer, given) in answers {
                    items.append(&mut I::from_answer(answer, given)?);
                }
                Ok(Box::new(items))
            },
        }
    }
}

/// What stands on the two sides of a function.
#[derive(Clone, Copy)]
pub struct Sides {
    /// A source has none.
    pub input: Option<Codec>,
    /// A sink has none.
    pub output: Option<Codec>,
    /// The channels that take turns in its pieces, if its input is a plain stream.
    pub channels: Option<usize>,
    /// It is not shown what overlaps, since what it gives has no way to say whose it is.
    pub is_cropped: bool,
}

/// Calls a function on each packet.
pub struct Call {
    function: Function,
    sides: Sides,
    given: u64,
}

/// A piece counts each channel's sample, and a capture counts them together.
fn in_frames(mut given: Given, channels: usize) -> Given {
    let span = &mut given.origin.span;
    *span = span.start / channels as u64..span.end / channels as u64;
    given.arrays.landmarks.iter_mut().for_each(|landmark| landmark.sample /= channels as f64);
    given.arrays.tracks = channels;
    given
}

/// Lists all the data in a packet's signal as unread, since nothing has come of it.
fn leave_unread(origin: &mut Origin) {
    let Some(clock) = &origin.clock else { return };
    let marks = clock.marks_within(clock.cell_at(origin.span.start)..clock.cell_at(origin.span.end));
    let has_data = |mark: &Mark| mark.has_signal && mark.noise.is_some_and(|noise| noise < NOISE_OF_DATA);
    let runs = marks.chunk_by(|a, b| has_data(a) == has_data(b)).filter(|run| has_data(&run[0]));
    origin.unread.extend(runs.map(|run| clock.sample_of(&run[0])..clock.sample_of(&run[run.len() - 1])));
}

impl Call {
    /// For the function between these sides.
    pub fn new(function: Function, sides: Sides) -> Self {
        Call { function, sides, given: 0 }
    }

    /// Adds to a chain a stage that calls a fresh function on each run.
    pub fn repeat(
        chain: &mut Chain,
        sides: Sides,
        make: impl Fn() -> Result<Function> + Send + Sync + 'static,
    ) {
        chain.push_boxed(move |items| Call::new(make()?, sides).on_all(items));
    }

    fn on(&mut self, mut given: Given) -> Result<Option<(Answer, Given)>> {
        if let Some(channels) = self.sides.channels {
            given = in_frames(given, channels);
        }
        if self.sides.is_cropped {
            given.arrays = given.arrays.cropped();
        }
        let Some(answer) = (self.function)(&given.arrays)? else { return Ok(None) };
        answer.check()?;
        if answer.values.len() == 0 && given.arrays.values.len() > 0 {
            leave_unread(&mut given.origin);
        }
        Ok(Some((answer, given)))
    }

    fn on_all(&mut self, items: Items) -> Result<Items> {
        let all = (self.sides.input.context("a source takes nothing")?.open)(items)?;
        let answers =
            all.into_iter().filter_map(|given| self.on(given).transpose()).collect::<Result<_>>()?;
        match self.sides.output {
            Some(output) => (output.close)(answers),
            None => Ok(Box::new(())),
        }
    }
}

impl Serial for Call {
    type In = Packet<Boxed>;
    type Out = Packet<Boxed>;

    fn feed(&mut self, packets: &[Packet<Boxed>], out: &mut Vec<Packet<Boxed>>) -> Result<()> {
        for packet in packets {
            out.push(Boxed::packet_of(self.on_all(packet.payload.open()?)?));
        }
        Ok(())
    }
}

impl PacketSource for Call {
    type Out = Boxed;

    fn next(&mut self) -> Result<Option<Packet<Boxed>>> {
        let origin = Origin { index: self.given, ..Origin::default() };
        self.given += 1;
        let nothing = Given { payload: Box::new(()), arrays: Arrays::of(Vec::<u8>::new()), origin };
        let Some(answer) = self.on(nothing)? else { return Ok(None) };
        let close = self.sides.output.context("a source must give something")?.close;
        close(vec![answer]).map(|items| Some(Boxed::packet_of(items)))
    }
}
