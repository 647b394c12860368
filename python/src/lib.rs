//! The extension module behind the Python package. It runs the command itself, on files that are held in memory.
#![cfg(feature = "extension")]

mod function;

use std::sync::{PoisonError, RwLock};

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use tapeflow::Transcript;
use tapeflow_blocks::output::MemoryFolder;
use tapeflow_flowgraphs::{Graph, Interrupter, Registry};

#[global_allocator]
static ALLOCATOR: tapeflow::Allocator = tapeflow::Allocator::new();

fn wrong_usage(mistake: impl std::fmt::Display) -> PyErr {
    PyValueError::new_err(mistake.to_string())
}

/// The bytes of a Python object, which is kept from freeing or resizing them.
struct Borrowed(PyBuffer<u8>);

impl Borrowed {
    fn new(buffer: PyBuffer<u8>) -> PyResult<Self> {
        buffer
            .is_c_contiguous()
            .then_some(Borrowed(buffer))
            .ok_or_else(|| wrong_usage("it is not contiguous"))
    }
}

impl AsRef<[u8]> for Borrowed {
    fn as_ref(&self) -> &[u8] {
        if self.0.len_bytes() == 0 {
            return &[];
        }
        // SAFETY: the buffer is contiguous, and stays allocated until it is released, which dropping it does. As with
        // numpy's own functions that release the GIL, the caller must not write to it from another thread meanwhile.
        unsafe { std::slice::from_raw_parts(self.0.buf_ptr().cast(), self.0.len_bytes()) }
    }
}

/// The block types and the files of one command.
#[pyclass(frozen)]
struct Session {
    registry: RwLock<Registry>,
    interrupter: Interrupter,
    folder: MemoryFolder,
}

impl Session {
    fn with_registry<T>(&self, action: impl FnOnce(&Registry) -> T) -> T {
        action(&self.registry.read().unwrap_or_else(PoisonError::into_inner))
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new() -> Self {
        let registry = Registry::standard();
        let interrupter = registry.interrupter().clone();
        Session { registry: registry.into(), interrupter, folder: MemoryFolder::default() }
    }

    fn path(&self, name: &str) -> String {
        self.folder.path(name).display().to_string()
    }

    fn lend(&self, name: &str, buffer: PyBuffer<u8>) -> PyResult<String> {
        Ok(self.folder.lend(name, Borrowed::new(buffer)?).display().to_string())
    }

    fn take<'py>(&self, py: Python<'py>, name: &str) -> Option<Bound<'py, PyByteArray>> {
        self.folder.take(name).map(|bytes| PyByteArray::new(py, &bytes))
    }

    fn signature(&self, block_type: &str) -> PyResult<String> {
        self.with_registry(|registry| {
            registry.get(block_type).map(|kind| kind.signature()).map_err(wrong_usage)
        })
    }

    fn writes_file(&self, block_type: &str) -> bool {
        self.with_registry(|registry| registry.get(block_type).is_ok_and(|kind| kind.writes_file()))
    }

    fn numbers_of(&self, port_type: &str) -> PyResult<String> {
        let numbers = self.with_registry(|registry| registry.numbers_of(port_type));
        numbers.map(|numbers| numbers.to_string()).map_err(wrong_usage)
    }

    fn register(&self, block: function::Description) -> PyResult<()> {
        let kind = self.with_registry(|registry| block.into_type(registry))?;
        self.registry.write().unwrap_or_else(PoisonError::into_inner).register(kind);
        Ok(())
    }

    fn run(&self, py: Python, arguments: Vec<String>) -> (u8, String, Vec<String>, Option<String>) {
        let Transcript { status, printed, said, error } =
            py.detach(|| self.with_registry(|registry| tapeflow::run_hosted(&arguments, registry)));
        (status, printed, said, error)
    }

    fn interrupt(&self) {
        self.interrupter.interrupt();
    }
}

/// The text of a graph file, once its form has been checked.
#[pyfunction]
fn graph_text(name: &str, bytes: &[u8]) -> PyResult<String> {
    let text =
        tapeflow_blocks::text::decode(bytes).map_err(|error| wrong_usage(format!("{name}: {error}")))?;
    Graph::parse(name, &text).map_err(wrong_usage)?;
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    tapeflow::isolate_futuresdr();
    // The working directory may change later, to one with a stranger's `config.toml`.
    tapeflow_blocks::runtime::configure_futuresdr().map_err(wrong_usage)?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Session>()?;
    module.add_function(wrap_pyfunction!(graph_text, module)?)
}
