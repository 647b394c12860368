//! Line plots as SVG, for a file of their own or for a page.

use std::fmt::Write;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [&str; 9] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31", "#000"];

/// Left, top, right and bottom.
const MARGINS: [f64; 4] = [64.0, 14.0, 16.0, 44.0];
const LEGEND_ROW: f64 = 18.0;

/// Text that stays text in HTML and SVG.
pub(crate) fn escaped(text: &str) -> String {
    let escape = |character: char| match character {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(character)),
        _ if character.is_control() => '\u{FFFD}'.into(),
        _ => character.into(),
    };
    text.chars().map(escape).collect()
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
}

impl Line {
    pub(crate) fn new(name: &str, points: Vec<[f64; 2]>) -> Self {
        Line { name: name.into(), points, ..Line::default() }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Plot {
    pub(crate) size: [f64; 2],
    pub(crate) labels: [String; 2],
    pub(crate) is_logarithmic: bool,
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
        Axis {
            values: if low < high {
                [low, high]
            } else if low == high {
                [low - 1.0, high + 1.0]
            } else {
                [0.0, 1.0]
            },
            pixels,
        }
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
        let own = || self.lines.iter().filter(|line| !matches!(line.stroke, Stroke::Reference(_)));
        let bars = own().flat_map(|line| &line.bars).map(|&[x, _, high]| [x, high]);
        let points: Vec<[f64; 2]> = own().flat_map(|line| line.points.clone()).chain(bars).collect();
        let edges = (!self.categories.is_empty()).then(|| [-0.5, self.categories.len() as f64 - 0.5]);
        let x = Axis::around(
            points.iter().map(|point| point[0]).chain(edges.into_iter().flatten()),
            [MARGINS[0], self.size[0] - MARGINS[2]],
        );
        let levels =
            points.iter().map(|point| point[1]).chain(self.y_includes.clone()).map(|y| self.level(y));
        let mut y = Axis::around(levels, [self.size[1] - MARGINS[3], top]);
        let [low, high] = y.values;
        let room = (y.values[1] - y.values[0]) / 25.0;
        y.values = if self.is_logarithmic { [low.floor(), high.ceil()] } else { [low - room, high + room] };
        [x, y]
    }

    /// The legend, and the height that it takes.
    fn legend(&self) -> (String, f64) {
        let mut svg = String::new();
        let mut left = MARGINS[0];
        let mut top = 0.0;
        for (index, line) in self.lines.iter().enumerate().filter(|(_, line)| !line.name.is_empty()) {
            let width = 42.0 + 6.8 * line.name.chars().count() as f64;
            if top == 0.0 || left + width > self.size[0] {
                left = MARGINS[0];
                top += LEGEND_ROW;
            }
            let _ = write!(
                svg,
                r#"<path d="M{left:.0} {}h22" {}/><text x="{:.0}" y="{top}">{}</text>"#,
                top - 4.0,
                pen(index, line),
                left + 27.0,
                escaped(&line.name)
            );
            left += width;
        }
        (svg, top)
    }

    fn grid(&self, [x, y]: &[Axis; 2]) -> String {
        let mut svg = String::new();
        let [left, right] = x.pixels;
        let [bottom, top] = y.pixels;
        let named = self.categories.iter().zip(0..).map(|(name, n)| (f64::from(n), escaped(name))).collect();
        for (value, label) in if self.categories.is_empty() { x.ticks(60.0, 0.0) } else { named } {
            let at = x.pixel(value);
            let _ = write!(
                svg,
                r##"<path d="M{at:.1} {top}V{bottom}" stroke="#e6e6e6"/><text x="{at:.1}" y="{}" text-anchor="middle">{label}</text>"##,
                bottom + 16.0
            );
        }
        for (value, label) in y.ticks(26.0, if self.is_logarithmic { 1.0 } else { 0.0 }) {
            let at = y.pixel(value);
            let label = if self.is_logarithmic {
                format!(r#"10<tspan dy="-5" font-size="9">{label}</tspan>"#)
            } else {
                label
            };
            let _ = write!(
                svg,
                r##"<path d="M{left} {at:.1}H{right}" stroke="#e6e6e6"/><text x="{}" y="{:.1}" text-anchor="end">{label}</text>"##,
                left - 6.0,
                at + 4.0
            );
        }
        let [x_label, y_label] = self.labels.each_ref().map(|label| escaped(label));
        let _ = write!(
            svg,
            r##"<path d="M{left} {top}V{bottom}H{right}" fill="none" stroke="#888"/><text x="{}" y="{}" text-anchor="middle">{x_label}</text><text transform="translate(14 {})rotate(-90)" text-anchor="middle">{y_label}</text>"##,
            (left + right) / 2.0,
            bottom + 35.0,
            (top + bottom) / 2.0
        );
        svg
    }

    fn draw(&self, index: usize, line: &Line, [x, y]: &[Axis; 2]) -> String {
        let mut path = String::new();
        let mut dots = String::new();
        let mut command = 'M';
        let is_known = |point: Option<&[f64; 2]>| point.is_some_and(|point| self.level(point[1]).is_finite());
        for (n, point) in line.points.iter().enumerate() {
            if !is_known(Some(point)) {
                command = 'M';
                continue;
            }
            let left = x.pixel(point[0]);
            let top = y.pixel(self.level(point[1]));
            if line.stroke == Stroke::Dotted || (command == 'M' && !is_known(line.points.get(n + 1))) {
                let _ = write!(
                    dots,
                    r#"<circle cx="{left:.1}" cy="{top:.1}" r="3" fill="{}"/>"#,
                    COLOURS[index % COLOURS.len()]
                );
            }
            let _ = write!(path, "{}{left:.1} {top:.1}", std::mem::replace(&mut command, 'L'));
        }
        for &[at, low, high] in &line.bars {
            let [low, high] = [low, high].map(|end| y.pixel(self.level(end)));
            let _ = write!(path, "M{:.1} {low:.1}h6h-3V{high:.1}h-3h6", x.pixel(at) - 3.0);
        }
        format!(r#"<path d="{path}" {}/>{dots}"#, pen(index, line))
    }

    pub(crate) fn to_svg(&self) -> String {
        let (legend, legend_height) = self.legend();
        let [width, height] = self.size;
        let axes = self.axes(MARGINS[1] + legend_height);
        let lines: String =
            self.lines.iter().enumerate().map(|(index, line)| self.draw(index, line, &axes)).collect();
        // An inner svg clips the lines, with no id that could clash on a page.
        let left = axes[0].pixels[0] - 4.0;
        let top = axes[1].pixels[1] - 4.0;
        let wide = axes[0].pixels[1] + 4.0 - left;
        let high = axes[1].pixels[0] - top;
        format!(
            r##"{}{legend}{}<svg x="{left}" y="{top}" width="{wide}" height="{high}" viewBox="{left} {top} {wide} {high}">{lines}</svg></svg>"##,
            open_svg([width, height], &format!("{} against {}", self.labels[1], self.labels[0])),
            self.grid(&axes),
        )
    }
}

pub(crate) fn open_svg([width, height]: [f64; 2], description: &str) -> String {
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" aria-label="{}" font-family="sans-serif" font-size="12" fill="#222"><rect width="{width}" height="{height}" fill="#fff"/>"##,
        escaped(description)
    )
}

fn pen(index: usize, line: &Line) -> String {
    match line.stroke {
        Stroke::Reference(dashes) => format!(r##"fill="none" stroke="#555" stroke-dasharray="{dashes}""##),
        Stroke::Faint => format!(r#"fill="none" stroke="{}" opacity=".25""#, COLOURS[0]),
        _ => format!(r#"fill="none" stroke="{}" stroke-width="1.5""#, COLOURS[index % COLOURS.len()]),
    }
}
