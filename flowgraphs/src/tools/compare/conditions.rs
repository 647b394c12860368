//! What a plot says in words: its axes, its lines and the conditions of the measurement.

use std::path::Path;

use anyhow::Result;
use indexmap::IndexMap;

use super::{Comparison, Contender, Subject, Sweep};
use crate::registry::Quantity;
use crate::report::pen::Pen;
use crate::{BlockType, Job, Role};

#[derive(Clone, Debug, Default)]
pub(super) struct Legend {
    /// For each parameter that is swept, its name and its unit.
    pub(super) axes: [Option<[String; 2]>; 2],
    /// The label and the pen of each contender, by its name.
    pub(super) lines: IndexMap<String, (String, Pen)>,
    pub(super) conditions: Vec<String>,
    /// Errors are counted only in the frames that were verified.
    pub(super) is_biased: bool,
}

/// A label is cut to so many characters.
const LONGEST_LABEL: usize = 28;

/// A value with its name and its unit, such as `PW50 2 cells`.
pub(super) fn stated(name: &str, value: &str, unit: &str) -> String {
    format!("{name} {} {unit}", value.replace('-', "−")).trim_end().to_owned()
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn label(contender: &Contender) -> String {
    let stem = || Path::new(&contender.name).file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let values = contender.params.iter().map(|(param, value)| match param.as_str() {
        "target" => value.to_uppercase(),
        _ => format!("{param} {value}"),
    });
    let name = contender.detector.clone().unwrap_or_else(stem);
    let label = std::iter::once(name).chain(values).collect::<Vec<_>>().join(", ");
    match label.char_indices().nth(LONGEST_LABEL) {
        Some((end, _)) => format!("{}…", &label[..end]),
        None => label,
    }
}

impl Comparison<'_> {
    fn subject_in_words(&self) -> String {
        match &self.subject {
            Subject::Model(graph) => {
                let name = graph.format.clone().or(graph.path.as_deref().map(file_name));
                name.map_or("Tape model".into(), |name| format!("Tape model, {name}"))
            }
            Subject::Ideal => "Ideal channel, white noise".into(),
            Subject::Lorentzian => "Lorentzian channel, white noise, perfect timing".into(),
            Subject::Capture(path, _) | Subject::CaptureAlone(path) => format!("Capture {}", file_name(path)),
        }
    }

    /// A built-in detector always has the same pen. Its variants keep the colour.
    fn pens(&self) -> Vec<Pen> {
        let is_plotted = |kind: &&BlockType| kind.is_standard && kind.pen.is_some();
        let mut others = 0;
        let mut variants = IndexMap::<usize, usize>::new();
        let pen = |contender: &Contender| {
            let mut kinds = self.registry.in_role(Role::DETECTOR).filter(is_plotted);
            let name = contender.detector.as_deref().unwrap_or_default();
            let Some(own) =
                kinds.find(|kind| kind.name().eq_ignore_ascii_case(name)).and_then(|kind| kind.pen)
            else {
                others += 1;
                return Pen::of_guest(others - 1);
            };
            let variant = variants.entry(own).or_default();
            *variant += usize::from(!contender.params.is_empty());
            Pen::numbered(own).variant(if contender.params.is_empty() { 0 } else { *variant })
        };
        self.contenders.iter().map(pen).collect()
    }

    pub(super) fn legend(&self, is_biased: bool) -> Result<Legend> {
        let model = self.recorder(&self.settings).filter(|_| self.subject.capture().is_none()).transpose()?;
        let players = self.contenders.iter().map(|contender| self.player(contender, &self.settings));
        let jobs: Vec<Job> = model.into_iter().map(Ok).chain(players).collect::<Result<_, _>>()?;
        let quantity = |block: &str, param: &str| {
            jobs.iter().find_map(|job| {
                let kind = &job.graph.blocks[job.blocks_with(block, param).first()?].kind;
                self.registry.get(kind).ok()?.find_param(param)?.quantity()
            })
        };
        let axis = |sweep: &Sweep| match quantity(&sweep.block, &sweep.param) {
            Some(Quantity { name, unit, .. }) => [name.into(), unit.into()],
            None => [sweep.name(), String::new()],
        };
        let axes = self.sweeps.each_ref().map(|sweep| sweep.as_ref().map(axis));

        let mut conditions = IndexMap::<String, String>::new();
        let mut state = |name: &str, value: &str, unit: &str| {
            if !axes.iter().flatten().any(|[swept, _]| swept == name) {
                conditions.insert(name.into(), stated(name, value, unit));
            }
        };
        let channel = jobs.first().map(|job| job.graph.plan(self.registry, false)).transpose()?;
        for step in channel.iter().flat_map(|plan| &plan.steps) {
            for param in step.kind.params() {
                let value = step.params.get(param.name()).and_then(toml::Value::as_float);
                if let Some((quantity, value)) = param.quantity().filter(|it| it.is_condition).zip(value) {
                    state(quantity.name, &value.to_string(), quantity.unit);
                }
            }
        }
        for [block, param, value] in &self.settings {
            match quantity(block, param) {
                Some(Quantity { name, unit, .. }) => state(name, value, unit),
                None if block == "*" => state(param, value, ""),
                None => state(&format!("{block}.{param}"), value, ""),
            }
        }
        let conditions = [self.subject_in_words()].into_iter().chain(conditions.into_values()).collect();
        let line = |(contender, pen): (&Contender, Pen)| (contender.name.clone(), (label(contender), pen));
        let lines = self.contenders.iter().zip(self.pens()).map(line).collect();
        Ok(Legend { axes, lines, conditions, is_biased })
    }
}
