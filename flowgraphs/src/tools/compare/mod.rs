//! Detectors side by side, on the tape model, on a textbook's channel or on a capture.

mod conditions;
mod figure;
mod measure;
mod results;
mod runs;
mod truth;

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::Result;
pub use results::{Measurement, Results};

use crate::{Graph, Job, Mistake, Param, Registry, Role};

/// The random data at each point, unless more is asked for: eight tracks of the first format.
const USUAL_BYTES: usize = 288_864;

/// A block, one of its parameters, and a value.
type Setting = [String; 3];

/// What the detectors are tried on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Subject {
    /// Random data through the tape model of this graph, which records.
    Model(Graph),
    /// Random cells through an exact partial response and white noise.
    Ideal,
    /// A capture. Its truth is its corrected data, recorded again with this graph.
    Capture(PathBuf, Graph),
    /// Random cells through a Lorentzian head, white noise and an equalizer with perfect timing.
    Lorentzian,
    /// A capture that no graph can record again. Its truth is the frames that any detector reads without an error.
    CaptureAlone(PathBuf),
}

impl Subject {
    /// The graph of a channel that needs no format.
    fn own_graph(&self) -> Option<Graph> {
        match self {
            Subject::Ideal => Some(Graph::built_in(include_str!("ideal.toml"))),
            Subject::Lorentzian => Some(Graph::built_in(include_str!("lorentzian.toml"))),
            _ => None,
        }
    }

    fn capture(&self) -> Option<&PathBuf> {
        match self {
            Subject::Capture(path, _) | Subject::CaptureAlone(path) => Some(path),
            _ => None,
        }
    }
}

/// A graph that plays, and what is set in it.
#[derive(Clone, Debug)]
struct Contender {
    name: String,
    graph: Graph,
    detector: Option<String>,
    params: Vec<(String, String)>,
    /// Nobody named it, so it is left out where it does not suit the target.
    is_usual: bool,
}

#[derive(Clone, Debug)]
struct Sweep {
    block: String,
    param: String,
    values: Vec<f64>,
}

impl Sweep {
    fn name(&self) -> String {
        format!("{}.{}", self.block, self.param)
    }
}

/// The value of each parameter that is swept.
type Point = [Option<f64>; 2];

/// A comparison that is being set up.
#[must_use]
pub struct Comparison<'a> {
    registry: &'a Registry,
    subject: Subject,
    play: Graph,
    contenders: Vec<Contender>,
    settings: Vec<Setting>,
    sweeps: [Option<Sweep>; 2],
    bytes: usize,
    errors: Option<u64>,
    effort: String,
    threads: Option<NonZero<usize>>,
    allows_programs: bool,
}

impl<'a> Comparison<'a> {
    /// Detectors go into the graph `play`, except on the ideal and the Lorentzian channel.
    pub fn new(registry: &'a Registry, subject: Subject, play: Graph) -> Self {
        Comparison {
            registry,
            play: subject.own_graph().unwrap_or(play),
            subject,
            contenders: Vec::new(),
            settings: Vec::new(),
            sweeps: [None, None],
            bytes: USUAL_BYTES,
            errors: None,
            effort: "fast".into(),
            threads: None,
            allows_programs: false,
        }
    }

    /// Adds a detector: a block type, perhaps with parameters, as in `npml:states=64`. A parameter that it lacks goes to
    /// the blocks that have it, as in `viterbi:target=epr4`.
    pub fn detector(mut self, name: &str) -> Result<Self, Mistake> {
        let mut parts = name.split(':').map(str::trim);
        let detector = parts.next().map(str::to_owned);
        let param = |part: &str| {
            part.split_once('=').map(|(param, value)| (param.trim().into(), value.trim().into()))
        };
        let params = parts.map(param).collect::<Option<_>>();
        let params = params.ok_or_else(|| Mistake::new(format!("`{name}` is not like npml:states=64")))?;
        let graph = self.play.clone();
        self.contenders.push(Contender {
            name: name.trim().into(),
            graph,
            detector,
            params,
            is_usual: false,
        });
        Ok(self)
    }

    /// Adds each detector of the registry that needs no parameter, and is no mere choice among others.
    pub fn usual_detectors(self) -> Result<Self, Mistake> {
        let named = self.contenders.len();
        let detectors = self.registry.in_role(Role::DETECTOR);
        let mut usual = detectors
            .filter(|kind| !kind.has_role(Role::SWITCH) && !kind.params().iter().any(Param::is_required));
        let mut all = usual.try_fold(self, |comparison, kind| comparison.detector(kind.name()))?;
        all.contenders[named..].iter_mut().for_each(|contender| contender.is_usual = true);
        Ok(all)
    }

    /// Adds a whole graph that plays. Its errors are counted at its detectors.
    pub fn graph(mut self, name: &str, graph: Graph) -> Self {
        let params = Vec::new();
        self.contenders.push(Contender { name: name.into(), graph, detector: None, params, is_usual: false });
        self
    }

    /// Sets a parameter in each graph that has it. A `block` of `*` is any.
    pub fn set(mut self, block: &str, param: &str, value: &str) -> Self {
        self.settings.push([block, param, value].map(str::to_owned));
        self
    }

    /// Measures at each of these values of a parameter.
    pub fn sweep(mut self, block: &str, param: &str, values: Vec<f64>) -> Self {
        self.sweeps[0] = Some(Sweep { block: block.into(), param: param.into(), values });
        self
    }

    /// Repeats the [sweep](Comparison::sweep) at each of these values of a second parameter.
    pub fn second_sweep(mut self, block: &str, param: &str, values: Vec<f64>) -> Self {
        self.sweeps[1] = Some(Sweep { block: block.into(), param: param.into(), values });
        self
    }

    /// The random data at each point, or with [`Comparison::errors`], the most of it.
    pub fn bytes(self, bytes: usize) -> Self {
        Comparison { bytes, ..self }
    }

    /// Goes on to the next point once a detector has made so many errors.
    pub fn errors(self, errors: u64) -> Self {
        Comparison { errors: Some(errors), ..self }
    }

    /// As for a [`Job`]. It is `fast` unless set, so that no other detector helps out.
    pub fn effort(self, effort: &str) -> Self {
        Comparison { effort: effort.into(), ..self }
    }

    /// As for a [`Job`].
    pub fn threads(self, threads: NonZero<usize>) -> Self {
        Comparison { threads: Some(threads), ..self }
    }

    /// As for a [`Job`].
    pub fn allow_programs(self, allows_programs: bool) -> Self {
        Comparison { allows_programs, ..self }
    }

    fn points(&self) -> Vec<Point> {
        let [first, second] = self.sweeps.each_ref().map(|sweep| match sweep {
            Some(sweep) => sweep.values.iter().copied().map(Some).collect(),
            None => vec![None],
        });
        second.iter().flat_map(|&second| first.iter().map(move |&first| [first, second])).collect()
    }

    fn settings_at(&self, point: Point) -> Vec<Setting> {
        let swept = self.sweeps.iter().zip(point).filter_map(|(sweep, value)| {
            let sweep = sweep.as_ref()?;
            Some([sweep.block.clone(), sweep.param.clone(), value?.to_string()])
        });
        self.settings.iter().cloned().chain(swept).collect()
    }

    /// Refuses a setting that no graph has a use for, and before any work is done, a value that one cannot take.
    fn check(&self) -> Result<(), Mistake> {
        if let [Some(first), Some(second)] = &self.sweeps
            && first.name() == second.name()
        {
            return Err(Mistake::new(format!("`{}` is swept twice", first.name())));
        }
        let jobs = |settings: &[Setting]| {
            let model = self.recorder(settings).filter(|_| matches!(self.subject, Subject::Model(_)));
            let players = self.contenders.iter().map(|contender| self.player(contender, settings));
            model.into_iter().chain(players).collect::<Result<Vec<Job>, _>>()
        };
        let plain = jobs(&[])?;
        for [block, param, _] in self.settings_at([Some(0.0); 2]) {
            if plain.iter().all(|job| job.blocks_with(&block, &param).is_empty()) {
                let words = format!("no graph of this comparison has a parameter `{block}.{param}`");
                let help = "`tapeflow graph` shows the blocks, and `tapeflow blocks` their parameters";
                return Err(Mistake::new(words).help(help));
            }
        }
        let values = |axis: usize| self.sweeps[axis].iter().flat_map(|sweep| sweep.values.iter().copied());
        let points =
            values(0).map(|value| [Some(value), None]).chain(values(1).map(|value| [None, Some(value)]));
        for point in points {
            let jobs = jobs(&self.settings_at(point))?;
            jobs.iter().try_for_each(|job| job.graph.plan(self.registry, false).map(drop))?;
        }
        Ok(())
    }

    /// Runs it, and tells `progress` how many measurements are done, of how many.
    pub fn run(mut self, mut progress: impl FnMut(usize, usize)) -> Result<Results> {
        let contenders = std::mem::take(&mut self.contenders).into_iter();
        self.contenders =
            contenders.filter(|contender| !contender.is_usual || self.suits(contender)).collect();
        self.check()?;
        let known = self.truth_of_capture()?;
        let points = self.points();
        let mut tallies = Vec::new();
        for &point in &points {
            let done = tallies.len();
            let progress = |finished: usize| progress(done + finished, points.len() * self.contenders.len());
            tallies.extend(self.measure(point, known.as_ref().map(|known| &known.truth), progress)?);
        }
        let [swept, second_swept] = self.sweeps.each_ref().map(|sweep| sweep.as_ref().map(Sweep::name));
        let caveat = known.and_then(|known| known.caveat);
        let notes = tallies.chunks(self.contenders.len()).flat_map(|rivals| {
            rivals.iter().filter_map(|tally| tally.cut_short().or_else(|| tally.left_out(rivals)))
        });
        Ok(Results {
            swept,
            second_swept,
            unmeasured: self.unmeasured(&tallies),
            legend: self.legend(caveat.is_some())?,
            notes: caveat.into_iter().chain(notes).collect(),
            measurements: tallies.into_iter().map(|tally| tally.measured).collect(),
        })
    }
}
