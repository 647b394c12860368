//! The error rates as a figure, with a panel for each value of a second parameter.

use indexmap::IndexSet;
use maud::html;

use super::conditions::stated;
use super::{Measurement, Results};
use crate::report::pen::Pen;
use crate::report::plot::{Line, Plot, Stroke, as_file, label, picture, text_width};

/// In pixels. One panel fills a paper's column at about half this size, where its text has 7 points.
const LONE_PANEL: [f64; 2] = [520.0, 380.0];
const PANEL: [f64; 2] = [360.0, 310.0];
const MOST_COLUMNS: usize = 3;
const TEXT_ROW: f64 = 17.0;
const INDENT: f64 = 14.0;

/// A union bound says little above this rate.
const LOOSEST_THEORY: f64 = 0.05;

/// Joins phrases into lines that fit a width.
fn wrapped(phrases: &[String], width: f64) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for phrase in phrases {
        match lines.last_mut() {
            Some(line) if text_width(line) + text_width(phrase) < width => *line += &format!(" {phrase}"),
            _ => lines.push(phrase.clone()),
        }
    }
    lines
}

impl Results {
    /// The name, the label and the pen of each contender that has measurements. A program may have added some.
    fn contenders(&self) -> Vec<(&str, &str, Pen)> {
        let names: IndexSet<&str> = self.measurements.iter().map(|row| row.contender.as_str()).collect();
        let styled = |(index, name)| match self.legend.lines.get(name) {
            Some((label, pen)) => (name, label.as_str(), *pen),
            None => (name, name, Pen::of_guest(index)),
        };
        names.into_iter().enumerate().map(styled).collect()
    }

    fn lines(&self, rows: &[Measurement]) -> Vec<Line> {
        let mut lines = Vec::new();
        let mut theories = Vec::new();
        for (index, (contender, name, pen)) in self.contenders().into_iter().enumerate() {
            let at = |row: &Measurement| row.value.unwrap_or(index as f64);
            let mut own: Vec<&Measurement> = rows.iter().filter(|row| row.contender == contender).collect();
            own.sort_by(|a, b| at(a).total_cmp(&at(b)));
            let interval = |row: &&Measurement| row.score.interval().map(|[low, high]| [at(row), low, high]);
            let (wrong, clean): (Vec<_>, Vec<_>) = own.iter().copied().partition(|row| row.score.errors > 0);
            lines.push(Line {
                stroke: Stroke::Marked(pen),
                bars: wrong.iter().filter_map(interval).collect(),
                bounds: clean.iter().filter_map(interval).map(|[x, _, high]| [x, high]).collect(),
                ..Line::new(name, own.iter().map(|row| [at(row), row.score.rate().unwrap_or(0.0)]).collect())
            });
            let theory =
                |row: &&Measurement| Some([at(row), row.theory.filter(|&rate| rate < LOOSEST_THEORY)?]);
            let mut points: Vec<[f64; 2]> = own.iter().filter_map(theory).collect();
            if let (None, &[[x, rate]]) = (&self.swept, &points[..]) {
                points = vec![[x - 0.3, rate], [x + 0.3, rate]];
            }
            theories.extend(
                (points.len() > 1).then(|| Line { stroke: Stroke::Theory(pen), ..Line::new("", points) }),
            );
        }
        theories.into_iter().chain(lines).collect()
    }

    fn panel(&self, rows: &[Measurement], size: [f64; 2]) -> Plot {
        let x_label = match &self.legend.axes[0] {
            Some([name, unit]) if unit.is_empty() => name.clone(),
            Some([name, unit]) => format!("{name} ({unit})"),
            None => "detector".into(),
        };
        // A parameter's own name stays as it is typed.
        let is_in_words = !x_label.contains('.');
        let x_label = if is_in_words { x_label[..1].to_uppercase() + &x_label[1..] } else { x_label };
        let names = self.contenders().into_iter().map(|(_, label, _)| label.to_owned());
        let all = self.lines(&self.measurements);
        let title = self.legend.axes[1].as_ref().zip(rows.first().and_then(|row| row.second_value));
        Plot {
            is_logarithmic: true,
            is_figure: true,
            title: title.map(|([name, unit], value)| stated(name, &value.to_string(), unit)),
            categories: if self.swept.is_some() { Vec::new() } else { names.collect() },
            // All the panels have one scale.
            y_includes: all.iter().flat_map(Line::extremes).map(|[_, y]| y).collect(),
            ..Plot::new(size, &x_label, "Bit error rate", self.lines(rows))
        }
    }

    fn caption(&self) -> Vec<String> {
        let conditions = &self.legend.conditions;
        let ended = |(index, words): (usize, &String)| {
            format!(
                "{words}{}",
                if index + 1 == conditions.len() {
                    '.'
                } else if index == 0 {
                    ':'
                } else {
                    ','
                }
            )
        };
        let has_bounds = self.measurements.iter().any(|row| row.score.cells > 0 && row.score.errors == 0);
        let keys = ["Bars are 95 % intervals."]
            .into_iter()
            .chain(has_bounds.then_some("Arrows start at the bound of a point with no errors."));
        let caveat = self.legend.is_biased.then_some("Only frames that some detector verified are counted.");
        conditions.iter().enumerate().map(ended).chain(keys.chain(caveat).map(str::to_owned)).collect()
    }

    /// The error rates with their confidence intervals and their conditions, beside those of theory where it holds.
    pub fn to_svg(&self) -> String {
        let panels: Vec<&[Measurement]> =
            self.measurements.chunk_by(|a, b| a.second_value == b.second_value).collect();
        let columns = if panels.len() == 4 { 2 } else { panels.len().clamp(1, MOST_COLUMNS) };
        let mut size = if panels.len() > 1 { PANEL } else { LONE_PANEL };
        if self.swept.is_none() {
            let contenders = self.contenders();
            let widest = contenders.iter().map(|(_, label, _)| text_width(label)).fold(0.0, f64::max);
            size[0] = size[0].max(80.0 + (widest + 10.0) * contenders.len() as f64).round();
        }
        let width = columns as f64 * size[0];

        let mut keys = self.lines(&self.measurements);
        let has_theory = keys.iter().any(|line| matches!(line.stroke, Stroke::Theory(_)));
        keys.retain(|_| self.swept.is_some());
        keys.extend(
            has_theory.then(|| Line {
                stroke: Stroke::Theory(Pen::of_guest(0)),
                ..Line::new("theory", Vec::new())
            }),
        );
        let (legend, legend_height) = Plot::new([width, 0.0], "", "", keys).legend();
        let bottom = legend_height + panels.len().div_ceil(columns) as f64 * size[1];
        let caption = wrapped(&self.caption(), width - 2.0 * INDENT);
        let content = html! {
            (legend)
            @for (index, rows) in panels.iter().enumerate() {
                @let left = (index % columns) as f64 * size[0];
                @let top = legend_height + (index / columns) as f64 * size[1];
                g transform={ "translate(" (left) " " (top) ")" } { (self.panel(rows, size).drawing()) }
            }
            @for (row, line) in (1..).zip(&caption) { (label([INDENT, bottom + TEXT_ROW * f64::from(row)], "start", line)) }
        };
        let height = bottom + TEXT_ROW * (caption.len() as f64 + 0.6);
        as_file(picture([width, height.round()], "Bit error rates of detectors", content)) + "\n"
    }
}
