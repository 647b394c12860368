//! Line plots as SVG, for a file of their own or for a page.

use std::cmp::Ordering;
use std::fmt::Write;

use maud::{Markup, html};

use super::pen::{COLOURS, Pen};

/// Left, top, right and bottom.
const MARGINS: [f64; 4] = [64.0, 14.0, 16.0, 44.0];
const LEGEND_ROW: f64 = 18.0;

/// An arrow reaches down by this ratio, and stands so many pixels from the next line's.
const ARROW_RATIO: f64 = 2.5;
const ARROW_PITCH: f64 = 8.0;

/// The colours of a grid and of its axes.
const GRID: &str = "#e6e6e6";
const FRAME: &str = "#888";

/// A coordinate, to a tenth of a pixel.
pub(crate) fn tenths(pixels: f64) -> f64 {
    (10.0 * pixels).round() / 10.0
}

/// About the pixels that a text takes.
pub(crate) fn text_width(text: &str) -> f64 {
    6.8 * text.chars().count() as f64
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Stroke {
    #[default]
    Solid,
    /// With a dot at each point.
    Dotted,
    /// Grey and dashed. It does not widen the axes.
    Reference(&'static str),
    /// One of very many.
    Faint,
    /// With the pen's marker at each point.
    Marked(Pen),
    /// Finely dotted in the pen's colour. It does not widen the axes.
    Theory(Pen),
}

#[derive(Clone, Default)]
pub(crate) struct Line {
    /// Without one it is not in the legend.
    pub(crate) name: String,
    pub(crate) stroke: Stroke,
    /// A point that is not finite breaks the line.
    pub(crate) points: Vec<[f64; 2]>,
    /// Each an x, and the two ends of a bar there.
    pub(crate) bars: Vec<[f64; 3]>,
    /// The points that are only upper bounds, from which an arrow points down.
    pub(crate) bounds: Vec<[f64; 2]>,
}

impl Line {
    pub(crate) fn new(name: &str, points: Vec<[f64; 2]>) -> Self {
        Line { name: name.into(), points, ..Line::default() }
    }

    /// The points that the axes must take in.
    pub(crate) fn extremes(&self) -> Vec<[f64; 2]> {
        if matches!(self.stroke, Stroke::Reference(_) | Stroke::Theory(_)) {
            return Vec::new();
        }
        let bars = self.bars.iter().flat_map(|&[x, low, high]| [[x, low], [x, high]]);
        let arrows = self.bounds.iter().flat_map(|&[x, y]| [[x, y], [x, y / ARROW_RATIO]]);
        self.points.iter().copied().chain(bars).chain(arrows).collect()
    }
}

#[derive(Clone, Default)]
pub(crate) struct Plot {
    pub(crate) size: [f64; 2],
    pub(crate) labels: [String; 2],
    pub(crate) is_logarithmic: bool,
    /// It is a panel of a figure: boxed, with minor ticks and room for markers, and with no legend of its own.
    pub(crate) is_figure: bool,
    pub(crate) title: Option<String>,
    /// Values that the y axis takes in, whatever the lines do.
    pub(crate) y_includes: Vec<f64>,
    /// Names for x = 0, 1, 2 and so on, in place of numbers.
    pub(crate) categories: Vec<String>,
    pub(crate) lines: Vec<Line>,
}

/// A range of values, and the pixels that it runs between.
pub(crate) struct Axis {
    values: [f64; 2],
    pixels: [f64; 2],
}

impl Axis {
    pub(crate) fn around(values: impl Iterator<Item = f64>, pixels: [f64; 2]) -> Self {
        let [low, high] = values
            .filter(|value| value.is_finite())
            .fold([f64::MAX, f64::MIN], |[low, high], value| [low.min(value), high.max(value)]);
        let values = match low.partial_cmp(&high) {
            Some(Ordering::Less) => [low, high],
            Some(Ordering::Equal) => [low - 1.0, high + 1.0],
            _ => [0.0, 1.0],
        };
        Axis { values, pixels }
    }

    pub(crate) fn pixel(&self, value: f64) -> f64 {
        let share = (value - self.values[0]) / (self.values[1] - self.values[0]);
        self.pixels[0] + share.clamp(-10.0, 10.0) * (self.pixels[1] - self.pixels[0])
    }

    /// Round values about `apart` pixels apart, each at least `least_step` from the next, with their labels.
    pub(crate) fn ticks(&self, apart: f64, least_step: f64) -> Vec<(f64, String)> {
        let rough = ((self.values[1] - self.values[0]) * apart / (self.pixels[1] - self.pixels[0]).abs())
            .max(least_step);
        let decade = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|step| step * decade >= rough).unwrap_or(10.0) * decade;
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        let steps =
            (self.values[0] / step - 1e-9).ceil() as i64..=(self.values[1] / step + 1e-9).floor() as i64;
        steps
            .map(|n| n as f64 * step)
            .map(|value| (value, format!("{value:.decimals$}").replace('-', "−")))
            .collect()
    }
}

impl Plot {
    pub(crate) fn new(size: [f64; 2], x: &str, y: &str, lines: Vec<Line>) -> Self {
        Plot { size, labels: [x.into(), y.into()], lines, ..Plot::default() }
    }

    fn level(&self, y: f64) -> f64 {
        if self.is_logarithmic { y.log10() } else { y }
    }

    fn axes(&self, top: f64) -> [Axis; 2] {
        let points: Vec<[f64; 2]> = self.lines.iter().flat_map(Line::extremes).collect();
        let edges = (!self.categories.is_empty()).then(|| [-0.5, self.categories.len() as f64 - 0.5]);
        let mut x = Axis::around(
            points.iter().map(|point| point[0]).chain(edges.into_iter().flatten()),
            [MARGINS[0], self.size[0] - MARGINS[2]],
        );
        if self.is_figure && self.categories.is_empty() {
            let room = (x.values[1] - x.values[0]) / 16.0;
            x.values = [x.values[0] - room, x.values[1] + room];
        }
        let levels =
            points.iter().map(|point| point[1]).chain(self.y_includes.clone()).map(|y| self.level(y));
        let mut y = Axis::around(levels, [self.size[1] - MARGINS[3], top]);
        let [low, high] = y.values;
        let room = (y.values[1] - y.values[0]) / 25.0;
        y.values = if self.is_logarithmic { [low.floor(), high.ceil()] } else { [low - room, high + room] };
        [x, y]
    }

    /// The legend, and the height that it takes.
    pub(crate) fn legend(&self) -> (Markup, f64) {
        let mut entries = Vec::new();
        let mut left = MARGINS[0];
        let mut top = 0.0;
        for (index, line) in self.lines.iter().enumerate().filter(|(_, line)| !line.name.is_empty()) {
            let width = 42.0 + text_width(&line.name);
            if top == 0.0 || left + width > self.size[0] {
                left = MARGINS[0];
                top += LEGEND_ROW;
            }
            entries.push(html! {
                (stroked(&format!("M{left:.0} {}h22", top - 4.0), index, line.stroke))
                @if let Stroke::Marked(pen) = line.stroke { (pen.marker([left.round() + 11.0, top - 4.0])) }
                (label([left + 27.0, top], "start", &line.name))
            });
            left += width;
        }
        (html! { @for entry in entries { (entry) } }, top)
    }

    /// A path with the steps of each decade, on both sides.
    fn minor_ticks(&self, x: &Axis, y: &Axis) -> String {
        let decades = (y.values[0] as i32..y.values[1] as i32).filter(|_| self.is_logarithmic);
        let tick = |(decade, step): (i32, u8)| {
            let at = tenths(y.pixel(f64::from(decade) + f64::from(step).log10()));
            let length = if step == 1 { 6 } else { 3 };
            format!("M{} {at}h{length}M{} {at}h-{length}", x.pixels[0], x.pixels[1])
        };
        decades.flat_map(|decade| (1..10).map(move |step| (decade, step))).map(tick).collect()
    }

    fn grid(&self, [x, y]: &[Axis; 2]) -> Markup {
        let [left, right] = x.pixels;
        let [bottom, top] = y.pixels;
        let named = self.categories.iter().zip(0..).map(|(name, n)| (f64::from(n), name.clone())).collect();
        let x_ticks = if self.categories.is_empty() { x.ticks(60.0, 0.0) } else { named };
        html! {
            @for (value, name) in x_ticks {
                @let at = tenths(x.pixel(value));
                path d={ "M" (at) " " (top) "V" (bottom) } stroke=(GRID) {}
                (label([at, bottom + 16.0], "middle", &name))
            }
            @for (value, name) in y.ticks(26.0, if self.is_logarithmic { 1.0 } else { 0.0 }) {
                @let at = tenths(y.pixel(value));
                path d={ "M" (left) " " (at) "H" (right) } stroke=(GRID) {}
                text x=(left - 6.0) y=(tenths(at + 4.0)) text-anchor="end" {
                    @if self.is_logarithmic { "10" tspan dy="-5" font-size="9" { (name) } } @else { (name) }
                }
            }
            @if self.is_figure {
                path d={ "M" (left) " " (top) "V" (bottom) "H" (right) "V" (top) "z" (self.minor_ticks(x, y)) } fill="none" stroke="#222" {}
            } @else {
                path d={ "M" (left) " " (top) "V" (bottom) "H" (right) } fill="none" stroke=(FRAME) {}
            }
            (label([(left + right) / 2.0, bottom + 35.0], "middle", &self.labels[0]))
            text transform={ "translate(14 " ((top + bottom) / 2.0) ")rotate(-90)" } text-anchor="middle" {
                (self.labels[1])
            }
        }
    }

    fn draw(&self, index: usize, line: &Line, [x, y]: &[Axis; 2]) -> Markup {
        let mut path = String::new();
        let mut dots = Vec::new();
        for run in line.points.split(|point| !self.level(point[1]).is_finite()) {
            for (n, point) in run.iter().enumerate() {
                let [left, top] = [x.pixel(point[0]), y.pixel(self.level(point[1]))].map(tenths);
                if matches!(line.stroke, Stroke::Dotted | Stroke::Marked(_)) || run.len() == 1 {
                    dots.push([left, top]);
                }
                let _ = write!(path, "{}{left} {top}", if n == 0 { 'M' } else { 'L' });
            }
        }
        html! {
            (stroked(&path, index, line.stroke))
            @match line.stroke {
                Stroke::Marked(pen) => (self.marks(line, pen, dots, [x, y])),
                _ => { @for [left, top] in dots { circle cx=(left) cy=(top) r="3" fill=(colour(index)) {} } }
            }
        }
    }

    /// The bars and the arrows of a line, and its markers at `dots`.
    fn marks(&self, line: &Line, pen: Pen, mut dots: Vec<[f64; 2]>, [x, y]: [&Axis; 2]) -> Markup {
        let mut path = String::new();
        for &[at, low, high] in &line.bars {
            let [low, high] = [low, high].map(|end| y.pixel(self.level(end)));
            let _ = write!(path, "M{:.1} {low:.1}h6h-3V{high:.1}h-3h6", x.pixel(at) - 3.0);
        }
        for &[at, bound] in &line.bounds {
            // Lines with no errors have about one bound, so their arrows stand side by side.
            let sharing = self.lines.iter().filter(|other| other.bounds.iter().any(|other| other[0] == at));
            let place = sharing.clone().take_while(|&other| !std::ptr::eq(other, line)).count();
            let left =
                tenths(x.pixel(at) + ARROW_PITCH * (place as f64 - (sharing.count() - 1) as f64 / 2.0));
            let [top, tip] = [bound, bound / ARROW_RATIO].map(|end| tenths(y.pixel(self.level(end))));
            let _ = write!(path, "M{left} {top}V{tip}m-3-5l3 5l3-5");
            dots.push([left, top]);
        }
        html! {
            path d=(path) fill="none" stroke=(pen.colour()) {}
            @for dot in dots { (pen.marker(dot)) }
        }
    }

    /// All of it, to put in a picture.
    pub(crate) fn drawing(&self) -> Markup {
        let middle = (MARGINS[0] + self.size[0] - MARGINS[2]) / 2.0;
        let (legend, legend_height) = match &self.title {
            Some(title) => (label([middle, LEGEND_ROW + 6.0], "middle", title), LEGEND_ROW),
            None if self.is_figure => (html! {}, 0.0),
            None => self.legend(),
        };
        let axes = self.axes(MARGINS[1] + legend_height);
        let left = axes[0].pixels[0] - 4.0;
        let top = axes[1].pixels[1] - 4.0;
        let width = axes[0].pixels[1] + 4.0 - left;
        let height = axes[1].pixels[0] - top;
        html! {
            (legend)
            (self.grid(&axes))
            // An inner svg clips the lines, with no id that could clash on a page.
            svg x=(left) y=(top) width=(width) height=(height) viewBox=(format!("{left} {top} {width} {height}")) {
                @for (index, line) in self.lines.iter().enumerate() { (self.draw(index, line, &axes)) }
            }
        }
    }

    /// For a page.
    pub(crate) fn markup(&self) -> Markup {
        picture(self.size, &format!("{} against {}", self.labels[1], self.labels[0]), self.drawing())
    }
}

/// A picture for a file of its own. That is XML, which has no way to write most control characters.
pub(crate) fn as_file(picture: Markup) -> String {
    picture.into_string().replace(char::is_control, "\u{FFFD}")
}

/// A whole SVG picture, on white.
pub(crate) fn picture([width, height]: [f64; 2], description: &str, content: Markup) -> Markup {
    html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(width) height=(height) viewBox={ "0 0 " (width) " " (height) }
            role="img" aria-label=(description) font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#222" {
            rect width=(width) height=(height) fill="#fff" {}
            (content)
        }
    }
}

/// Text whose `start`, `middle` or `end` lies at a point.
pub(crate) fn label([x, y]: [f64; 2], anchor: &str, text: &str) -> Markup {
    html! { text x=(tenths(x)) y=(tenths(y)) text-anchor=(anchor) { (text) } }
}

fn colour(index: usize) -> &'static str {
    COLOURS[index % COLOURS.len()]
}

/// A path in the pen of the line with this index.
fn stroked(path: &str, index: usize, stroke: Stroke) -> Markup {
    html! {
        @match stroke {
            Stroke::Reference(dashes) => { path d=(path) fill="none" stroke="#555" stroke-dasharray=(dashes) {} }
            Stroke::Marked(pen) => {
                path d=(path) fill="none" stroke=(pen.colour()) stroke-width="1.4" stroke-dasharray=(pen.dashes()) {}
            }
            Stroke::Theory(pen) => { path d=(path) fill="none" stroke=(pen.colour()) stroke-width="1.4" stroke-dasharray="1.5 3" {} }
            Stroke::Faint => { path d=(path) fill="none" stroke=(colour(0)) opacity=".25" {} }
            _ => { path d=(path) fill="none" stroke=(colour(index)) stroke-width="1.5" {} }
        }
    }
}
