//! What the maps of errors share: their colours, their legend and their axis along the tape.

use std::fmt::Write;

use maud::{Markup, html};

use super::WIDE;
use crate::report::plot::{Axis, label, picture};

/// Where the columns lie, in pixels.
pub(super) const LEFT: f64 = 64.0;
pub(super) const WIDTH: f64 = 860.0;

/// From no errors to nothing read.
pub(super) const SHADES: [&str; 6] = ["#e8f1f8", "#a9cde6", "#3f8fc5", "#f2b661", "#b5400a", "#444"];
pub(super) const VERIFIED: &str = "#9fd5b7";
pub(super) const DAMAGED: &str = "#b3121d";

/// So many columns and rows of squares across the width, each in the colour that `shade` gives for its column and row.
pub(super) fn squares(
    [columns, rows]: [usize; 2],
    height: f64,
    colours: &[&str],
    shade: impl Fn(usize, usize) -> usize,
) -> Markup {
    let mut paths = vec![String::new(); colours.len()];
    for row in 0..rows {
        let shades: Vec<usize> = (0..columns).map(|column| shade(column, row)).collect();
        let mut at = 0;
        for run in shades.chunk_by(|a, b| a == b) {
            let _ = write!(paths[run[0]], "M{at} {row}.5h{}", run.len());
            at += run.len();
        }
    }
    let [across, down] = [WIDTH / columns as f64, height / rows as f64];
    html! {
        g shape-rendering="crispEdges" transform=(format!("translate({LEFT} 0)scale({across} {down})")) {
            @for (colour, path) in colours.iter().zip(paths) { path d=(path) stroke=(colour) {} }
        }
    }
}

/// Puts `content`, which ends at `bottom`, between the meanings of the shades and an axis that spans `values`.
pub(super) fn framed(
    description: &str,
    meanings: [&str; 6],
    axis_name: &str,
    values: [f64; 2],
    bottom: f64,
    content: Markup,
) -> Markup {
    let axis = Axis::around(values.into_iter(), [LEFT, LEFT + WIDTH]);
    let whole = html! {
        @for ((meaning, colour), n) in meanings.into_iter().zip(SHADES).zip(0..) {
            @let left = LEFT + 143.0 * f64::from(n);
            rect x=(left) y="6" width="12" height="12" fill=(colour) {}
            (label([left + 16.0, 16.0], "start", meaning))
        }
        (content)
        @for (value, name) in axis.ticks(70.0, 1.0) { (label([axis.pixel(value), bottom + 16.0], "middle", &name)) }
        (label([LEFT + WIDTH / 2.0, bottom + 36.0], "middle", axis_name))
    };
    picture([WIDE[0], bottom + 44.0], description, whole)
}
