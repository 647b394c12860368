//! A Python function as a block type.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyDict};
use tapeflow_blocks::dsp::SampleType;
use tapeflow_blocks::function::Function;
use tapeflow_blocks::packet::{Answer, Arrays, Target, Values};
use tapeflow_flowgraphs::{BlockType, Param, Registry, Signature};

use crate::{Borrowed, wrong_usage};

/// A registry's names last for ever, so each is kept once however many runs use it.
fn interned(name: &str) -> &'static str {
    static NAMES: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    let name = names.get(name).copied().unwrap_or_else(|| name.to_owned().leak());
    names.insert(name);
    name
}

/// The default of a parameter, whose type is the parameter's.
#[derive(FromPyObject)]
enum Fallback {
    Flag(bool),
    Integer(i64),
    Number(f64),
    Text(String),
    List(Vec<f64>),
}

impl Fallback {
    fn into_param(self, name: &'static str) -> Param {
        const MEANING: &str = "an argument of the Python function";
        match self {
            Fallback::Flag(value) => Param::flag(name, MEANING).default(value),
            Fallback::Integer(value) => Param::integer(name, i64::MIN..=i64::MAX - 1, MEANING).default(value),
            Fallback::Number(value) => {
                Param::number(name, f64::NEG_INFINITY..=f64::INFINITY, MEANING).default(value)
            }
            Fallback::Text(value) => Param::text(name, MEANING).default(value),
            Fallback::List(value) => Param::list(name, 1, MEANING).default(value),
        }
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Description {
    name: String,
    takes: Option<String>,
    gives: Option<String>,
    piece: Option<usize>,
    overlap: usize,
    params: Vec<(String, Fallback)>,
    /// Takes the parameters as JSON and the sample rate, and gives what is called for each packet.
    make: Py<PyAny>,
}

/// What the function gives.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Reply {
    values: PyBuffer<u8>,
    reliabilities: Option<PyBuffer<f32>>,
    erasures: Vec<[usize; 2]>,
    frames: Option<Vec<[usize; 2]>>,
    verified: Vec<[usize; 2]>,
    positions: Option<PyBuffer<f64>>,
    target: Option<String>,
}

impl Reply {
    fn into_answer(self, py: Python, numbers: SampleType) -> Result<Answer> {
        let ranges = |pairs: Vec<[usize; 2]>| pairs.into_iter().map(|[start, end]| start..end).collect();
        let mut answer = Answer::new(Values::from_bytes(numbers, Borrowed::new(self.values)?.as_ref()));
        answer.reliabilities = self.reliabilities.map(|all| all.to_vec(py)).transpose()?;
        answer.erasures = ranges(self.erasures);
        answer.frames = self.frames.map(ranges);
        answer.verified = ranges(self.verified);
        answer.positions = self.positions.map(|all| all.to_vec(py)).transpose()?;
        answer.target = self.target.map(|text| text.parse()).transpose()?;
        Ok(answer)
    }
}

fn as_dict<'py>(py: Python<'py>, arrays: &Arrays) -> PyResult<Bound<'py, PyDict>> {
    let pairs =
        |ranges: &[Range<usize>]| ranges.iter().map(|range| (range.start, range.end)).collect::<Vec<_>>();
    let floats = |all: &Vec<f32>| PyByteArray::new(py, Values::Floats(all.clone()).as_bytes());
    let dict = PyDict::new(py);
    dict.set_item("values", PyByteArray::new(py, arrays.values.as_bytes()))?;
    dict.set_item("tracks", arrays.tracks)?;
    dict.set_item("own", (arrays.own.start, arrays.own.end))?;
    dict.set_item("reliabilities", arrays.reliabilities.as_ref().map(floats))?;
    dict.set_item("erasures", pairs(&arrays.erasures))?;
    dict.set_item("frames", pairs(&arrays.frames))?;
    dict.set_item("verified", pairs(&arrays.verified))?;
    dict.set_item("places", Vec::from_iter(arrays.landmarks.iter().map(|at| (at.index, at.sample))))?;
    dict.set_item("target", arrays.target.as_ref().map(Target::taps))?;
    Ok(dict)
}

/// An exception's text is taken while the interpreter is at hand.
fn attached<T>(action: impl FnOnce(Python) -> Result<T>) -> Result<T> {
    let outcome = Python::try_attach(|py| action(py).map_err(|error| anyhow::anyhow!("{error:#}")));
    outcome.unwrap_or_else(|| anyhow::bail!("Python is shutting down"))
}

fn function_of(callable: Py<PyAny>, numbers: SampleType) -> Function {
    Box::new(move |arrays| {
        attached(|py| {
            let reply: Option<Reply> = callable.bind(py).call1((as_dict(py, arrays)?,))?.extract()?;
            reply.map(|reply| reply.into_answer(py, numbers)).transpose()
        })
    })
}

impl Description {
    pub(crate) fn into_type(self, registry: &Registry) -> PyResult<BlockType> {
        let Description { name, takes, gives, piece, overlap, params, make } = self;
        let numbers = registry.numbers_of(gives.as_deref().unwrap_or("bytes")).map_err(wrong_usage)?;
        let signature = Signature { takes: takes.as_deref(), gives: gives.as_deref(), piece, overlap };
        let kind =
            registry.function_type(interned(&name), "A Python function", signature, move |params, rate| {
                let params = serde_json::to_string(params)?;
                attached(|py| Ok(function_of(make.call1(py, (params, rate))?, numbers)))
            });
        let with_param = |kind: BlockType, (name, fallback): (String, Fallback)| {
            kind.param(fallback.into_param(interned(&name)))
        };
        Ok(params.into_iter().fold(kind.map_err(wrong_usage)?, with_param))
    }
}
