//! The colour, the marker and the dashes of a line, so that lines can be told apart in grey too.

use maud::{Markup, html};

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
pub(crate) const COLOURS: [&str; 9] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31", "#000"];

/// Outlines about a point: a circle, a square, four triangles, a diamond, a cross and a star.
const MARKERS: [&str; 9] = [
    "m-3.8 0a3.8 3.8 0 1 0 7.6 0a3.8 3.8 0 1 0-7.6 0z",
    "m-3.3-3.3h6.6v6.6h-6.6z",
    "m0-4.8l4.4 7.6h-8.8z",
    "m0 4.8l4.4-7.6h-8.8z",
    "m0-4.8l4.2 4.8l-4.2 4.8l-4.2-4.8z",
    "m-4.8 0l7.6-4.4v8.8z",
    "m4.8 0l-7.6-4.4v8.8z",
    "m-1.3-4.5h2.6v3.2h3.2v2.6h-3.2v3.2h-2.6v-3.2h-3.2v-2.6h3.2z",
    "m0-5.5l1.3 3.7h3.9l-3.1 2.5l1.1 3.7l-3.2-2.2l-3.2 2.2l1.1-3.7l-3.1-2.5h3.9z",
];

const DASHES: [&str; 4] = ["none", "7 3", "7 3 2 3", "12 4"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pen {
    number: usize,
    /// Any but the first has a hollow marker of another shape, and dashes.
    variant: usize,
}

impl Pen {
    pub(crate) fn numbered(number: usize) -> Self {
        Pen { number, variant: 0 }
    }

    /// Those of lines that have none of their own, which are black.
    pub(crate) fn of_guest(count: usize) -> Self {
        Pen::numbered(COLOURS.len() - 1).variant(count)
    }

    pub(crate) fn variant(self, variant: usize) -> Self {
        Pen { variant, ..self }
    }

    pub(crate) fn colour(self) -> &'static str {
        COLOURS[self.number % COLOURS.len()]
    }

    pub(crate) fn dashes(self) -> &'static str {
        DASHES[self.variant % DASHES.len()]
    }

    pub(crate) fn marker(self, [x, y]: [f64; 2]) -> Markup {
        let outline = MARKERS[(self.number + self.variant.saturating_sub(1)) % MARKERS.len()];
        let fill = if self.variant == 0 { self.colour() } else { "#fff" };
        html! { path d={ "M" (x) " " (y) (outline) } fill=(fill) stroke=(self.colour()) stroke-width="1.2" {} }
    }
}
