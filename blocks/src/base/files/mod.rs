//! The files of a run. No output replaces an input, and none has its name until the run has succeeded.
//!
//! May use: nothing.

mod claim;
mod memory;
pub mod plain;
mod replay;
mod spill;
pub(crate) mod tcp;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use same_file::Handle;

use claim::Claim;
pub use memory::MemoryFolder;
pub use replay::Replay;
pub use spill::{Spill, Ticket};

/// A longer run waits for its outputs to reach the disk. A shorter one would lose much of its speed, and is soon repeated.
const WORTH_SYNCING: Duration = Duration::from_secs(10);

/// An output was refused, to protect a file.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{name}: {reason}")]
pub struct Refusal {
    name: String,
    reason: &'static str,
}

/// Opens the outputs of a run. Clones share one list.
///
/// An output is written as `NAME.partial`, which is locked against other runs, and [`Files::commit`] renames it.
#[derive(Clone, Debug, Default)]
pub struct Files(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    force: bool,
    /// Nothing is written.
    is_trial: bool,
    /// The run takes over from one that did not finish, so it may replace what that left.
    takes_over: bool,
    /// The unfinished outputs that are written on, and the bytes of each that stay.
    resumed: Vec<(PathBuf, u64)>,
    replay: Option<Replay>,
    inputs: Vec<Handle>,
    uses_stdout: bool,
    /// The outputs that have their names from the start.
    lasting: Vec<PathBuf>,
    /// The name while it is written, and the name after.
    pending: Vec<(PathBuf, PathBuf)>,
    /// The names of those that are of use after a failure too.
    diagnostic: Vec<PathBuf>,
    /// The files that may be replaced without `force`.
    superseded: Vec<PathBuf>,
    first_created: Option<Instant>,
    claims: Vec<Claim>,
}

impl State {
    fn check(&self, path: &Path) -> Result<(), Refusal> {
        let is_left_over =
            path.extension().is_some_and(|extension| extension == "partial" || extension == "checkpoint");
        let refuse = |reason| Err(Refusal { name: path.display().to_string(), reason });
        let pending = self.pending.iter().flat_map(|(partial, finished)| [partial, finished]);
        if pending.chain(&self.lasting).any(|other| other == path) {
            refuse("two outputs have this name")
        } else if !path.exists() {
            Ok(())
        } else if Handle::from_path(path).is_ok_and(|handle| self.inputs.contains(&handle)) {
            refuse("this is an input, and an input is never overwritten. Choose another name")
        } else if self.force
            || (self.takes_over && is_left_over)
            || self.superseded.iter().any(|old| old == path)
        {
            Ok(())
        } else if is_left_over {
            refuse(
                "a run that did not finish left this file. Pass --resume to go on with it, or --force to replace it",
            )
        } else {
            refuse("the file exists. Choose another name, or pass --force to replace it")
        }
    }

    /// Keeps other runs from a file, if it exists and can be written, or fails because one has it.
    fn claim(&mut self, path: &Path) -> Result<(), Refusal> {
        let is_plain = path.symlink_metadata().is_ok_and(|data| data.is_file());
        if !is_plain || self.owns(path) {
            return Ok(());
        }
        let Ok(claim) = Claim::on(path) else { return Ok(()) };
        self.keep(claim, path)
    }

    fn keep(&mut self, claim: Option<Claim>, path: &Path) -> Result<(), Refusal> {
        let reason = "another run is writing this file. Wait for it to end, or choose another name";
        self.claims.push(claim.ok_or(Refusal { name: path.display().to_string(), reason })?);
        Ok(())
    }

    fn owns(&self, path: &Path) -> bool {
        self.claims.iter().any(|claim| claim.path == path && claim.holds())
    }

    /// Whether a file that this run has claimed was removed or replaced.
    fn has_lost(&self, path: &Path) -> bool {
        self.claims.iter().any(|claim| claim.path == path) && !self.owns(path)
    }

    /// Makes a file anew, in place of any that this run has claimed.
    fn create_afresh(&mut self, path: &Path) -> Result<File> {
        self.claim(path)?;
        // Removing it first keeps a link of that name from being written through.
        let _ = fs::remove_file(path);
        let file = File::create_new(path)?;
        self.keep(Claim::through(file.try_clone()?, path)?, path)?;
        // The file that was replaced frees its space only once it is closed.
        self.claims.retain(|claim| claim.path != path || claim.holds());
        Ok(file)
    }
}

fn cannot_create(path: &Path) -> String {
    format!("{}: cannot create the file", path.display())
}

/// Opens a file to write on after so many of its bytes.
fn open_after(path: &Path, bytes: u64) -> Result<File> {
    let mut file = OpenOptions::new().write(true).open(path)?;
    file.set_len(bytes)?;
    file.seek(SeekFrom::End(0))?;
    Ok(file)
}

impl Files {
    /// With `force`, outputs may replace files that are not inputs.
    pub fn new(force: bool) -> Self {
        Files(Arc::new(Mutex::new(State { force, ..State::default() })))
    }

    /// For a run that is only a trial: its outputs go nowhere.
    pub fn for_trial() -> Self {
        Files(Arc::new(Mutex::new(State { is_trial: true, ..State::default() })))
    }

    /// Reads a pipe through `replay`, so that trials can read its start too.
    pub fn replaying(self, replay: Replay) -> Self {
        self.state().replay = Some(replay);
        self
    }

    pub(crate) fn is_trial(&self) -> bool {
        self.state().is_trial
    }

    /// How to read a pipe, and whether this is a trial.
    pub(crate) fn replay(&self) -> Option<(Replay, bool)> {
        let state = self.state();
        state.replay.clone().map(|replay| (replay, state.is_trial))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Marks a file, or `-` for standard input, as an input. This must come before any output is created.
    pub fn protect(&self, path: &Path) {
        // Opening a FIFO again would block, and only a plain file can be overwritten.
        let is_plain = |handle: &Handle| handle.as_file().metadata().is_ok_and(|data| data.is_file());
        let handle = match path.to_str() {
            Some("-") => Handle::stdin().ok().filter(is_plain),
            _ => path.is_file().then(|| Handle::from_path(path).ok()).flatten(),
        };
        self.state().inputs.extend(handle);
    }

    /// Makes files that have their names at once, and that stay whatever happens. It makes all of them or none.
    pub(crate) fn create_lasting<const N: usize>(&self, paths: [&Path; N]) -> Result<[File; N]> {
        let mut state = self.state();
        let mut files = Vec::new();
        let resolved = paths.into_iter().map(Files::resolve_output).collect::<Result<Vec<_>>>()?;
        resolved.iter().try_for_each(|path| state.check(path).and_then(|()| state.claim(path)))?;
        for path in resolved {
            ensure!(path.is_file() || !path.exists(), "{}: this is no plain file", path.display());
            files.push(state.create_afresh(&path).with_context(|| cannot_create(&path))?);
            state.lasting.push(path);
        }
        files.try_into().map_err(|_| anyhow!("a file is missing"))
    }

    /// Whether a plain output of this name would be allowed.
    pub(crate) fn is_free(&self, path: &Path) -> bool {
        let state = self.state();
        let are_free = |path: PathBuf| {
            [&path, &path.with_added_extension("partial")].into_iter().all(|name| state.check(name).is_ok())
        };
        !path.is_dir() && Files::resolve(path).is_ok_and(are_free)
    }

    /// Opens a file, a device, a TCP address, or `-` for standard output.
    pub fn create(&self, path: &Path) -> Result<Output> {
        let mut state = self.state();
        if state.is_trial {
            return Ok(Output { name: String::new(), target: Target::Stream(Box::new(io::sink())) });
        }
        if path == Path::new("-") {
            let name = "standard output".to_string();
            let is_taken = std::mem::replace(&mut state.uses_stdout, true);
            ensure!(!is_taken, Refusal { name, reason: "only one output can go here" });
            let is_input = Handle::stdout().is_ok_and(|handle| state.inputs.contains(&handle));
            ensure!(
                !is_input,
                Refusal { name, reason: "this is an input, and an input is never overwritten" }
            );
            return Ok(Output { name, target: Target::Stream(Box::new(io::stdout())) });
        }
        let name = path.display().to_string();
        if MemoryFolder::has(path) {
            let file = memory::create(path).with_context(|| cannot_create(path))?;
            return Ok(Output { name, target: Target::Memory(file) });
        }
        if let Some(address) = tcp::address(path) {
            let stream = tcp::connect(&address).with_context(|| format!("{name}: cannot connect"))?;
            return Ok(Output { name, target: Target::Stream(Box::new(stream)) });
        }
        ensure!(!path.is_dir(), "{name}: this is a folder. Name a file in it");
        if path.exists() && !path.is_file() {
            let device = OpenOptions::new().write(true).open(path).with_context(|| cannot_create(path))?;
            return Ok(Output { name, target: Target::Stream(Box::new(device)) });
        }

        let finished = Files::resolve_output(path)?;
        let partial = finished.with_added_extension("partial");
        state.check(&finished).map_err(|refusal| Refusal { name: name.clone(), ..refusal })?;
        state.claim(&partial)?;
        state.check(&partial)?;
        let file = match state.resumed.iter().find(|(path, _)| *path == partial) {
            Some(&(_, bytes)) => open_after(&partial, bytes),
            None => state.create_afresh(&partial),
        };
        let file = file.with_context(|| cannot_create(path))?;
        state.pending.push((partial, finished));
        state.first_created.get_or_insert_with(Instant::now);
        Ok(Output { name, target: Target::File(file) })
    }

    /// The names of a plain output while it is written, and of its checkpoint. With `takes_over`, both may exist.
    #[doc(hidden)]
    pub fn unfinished_names(&self, path: &Path, takes_over: bool) -> Result<[PathBuf; 2]> {
        let mut state = self.state();
        let finished = Files::resolve_output(path)?;
        let names = ["partial", "checkpoint"].map(|extension| finished.with_added_extension(extension));
        state.takes_over = takes_over;
        state.claim(&names[0])?;
        names.iter().try_for_each(|name| state.check(name))?;
        Ok(names)
    }

    /// Writes on after so many bytes of an unfinished output.
    #[doc(hidden)]
    pub fn resume(&self, partial: &Path, bytes: u64) {
        self.state().resumed.push((partial.into(), bytes));
    }

    /// The one spelling of a path whose file may not exist yet.
    #[doc(hidden)]
    pub fn resolve(path: &Path) -> io::Result<PathBuf> {
        path.canonicalize().or_else(|error| {
            let folder =
                path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
            Ok(folder.canonicalize()?.join(path.file_name().ok_or(error)?))
        })
    }

    /// The same for an output, with an error that names it.
    pub(crate) fn resolve_output(path: &Path) -> Result<PathBuf> {
        Files::resolve(path).with_context(|| cannot_create(path))
    }

    /// The outputs that wait for [`Files::commit`]: each one's name now, and after it.
    #[doc(hidden)]
    pub fn pending(&self) -> Vec<(PathBuf, PathBuf)> {
        self.state().pending.clone()
    }

    /// Protects all that `other` has read or made to last, as inputs.
    pub fn protect_those_of(&self, other: &Files) {
        let copy = |input: &Handle| Handle::from_file(input.as_file().try_clone().ok()?).ok();
        let inputs: Vec<_> = other.state().inputs.iter().filter_map(copy).collect();
        let lasting = other.state().lasting.clone();
        let mut state = self.state();
        state.inputs.extend(inputs);
        state.lasting.extend(lasting);
    }

    /// Adds to the names that the outputs will get.
    pub(crate) fn add_extension(&self, extension: &str) -> Result<()> {
        let mut state = self.state();
        for index in 0..state.pending.len() {
            let longer = state.pending[index].1.with_added_extension(extension);
            state.check(&longer)?;
            state.pending[index].1 = longer;
        }
        Ok(())
    }

    /// Gives the outputs their names. The first to be opened comes last, so the data has its name only once all else has.
    pub fn commit(&self) -> Result<()> {
        let mut state = self.state();
        let is_long = state.first_created.is_some_and(|began| began.elapsed() > WORTH_SYNCING);
        for (partial, _) in state.pending.iter().filter(|_| is_long) {
            let synced = OpenOptions::new().write(true).open(partial).and_then(|file| file.sync_data());
            synced.with_context(|| format!("{}: cannot write", partial.display()))?;
        }
        for (partial, _) in &state.pending {
            ensure!(
                !state.has_lost(partial),
                "{}: it was removed or replaced during the run",
                partial.display()
            );
        }
        for (partial, finished) in std::mem::take(&mut state.pending).into_iter().rev() {
            fs::rename(&partial, &finished)
                .with_context(|| format!("cannot rename {}", partial.display()))?;
        }
        state.claims.retain(Claim::holds);
        Ok(())
    }

    /// Lets an output replace this file, unless it is an input.
    #[doc(hidden)]
    pub fn supersede(&self, path: &Path) {
        self.state().superseded.extend(Files::resolve(path));
    }

    /// Opens outputs that tell why a run failed, so that [`Files::commit_diagnostic`] keeps them.
    #[doc(hidden)]
    pub fn diagnostic<T>(&self, create: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = self.state().pending.len();
        let created = create()?;
        let state = &mut *self.state();
        state.diagnostic.extend(state.pending[before..].iter().map(|(partial, _)| partial.clone()));
        Ok(created)
    }

    /// After a failure, gives those outputs their names, and tells them. In place of a file that `must_stay`, it is
    /// `NAME.failed.EXTENSION`.
    #[doc(hidden)]
    pub fn commit_diagnostic(&self, must_stay: impl Fn(&Path) -> bool) -> Result<Vec<PathBuf>> {
        let state = &mut *self.state();
        let kept: Vec<_> =
            state.pending.extract_if(.., |(partial, _)| state.diagnostic.contains(partial)).collect();
        let rename = |(partial, mut finished): (PathBuf, PathBuf)| {
            ensure!(
                !state.has_lost(&partial),
                "{}: it was removed or replaced during the run",
                partial.display()
            );
            if must_stay(&finished) {
                let extension = finished.extension().unwrap_or_default().to_owned();
                finished = finished.with_extension("failed").with_added_extension(extension);
                state.check(&finished)?;
            }
            fs::rename(&partial, &finished)
                .with_context(|| format!("cannot rename {}", partial.display()))?;
            Ok(finished)
        };
        kept.into_iter().map(rename).collect()
    }

    /// After a failure, removes the outputs. If `keep`, those that hold something stay, and their names are given.
    pub fn abandon(&self, keep: bool) -> Vec<PathBuf> {
        let mut state = self.state();
        let keep = keep || !state.resumed.is_empty();
        let partials = std::mem::take(&mut state.pending).into_iter().map(|(partial, _)| partial);
        let stays = |partial: &PathBuf| {
            (keep && fs::metadata(partial).is_ok_and(|data| data.len() > 0))
                || fs::remove_file(partial).is_err()
        };
        let kept = partials.filter(|partial| !state.has_lost(partial)).filter(stays).collect();
        state.claims.clear();
        kept
    }
}

enum Target {
    File(File),
    Memory(memory::Written),
    Stream(Box<dyn Write + Send>),
}

/// An open output, whose errors name it.
pub struct Output {
    name: String,
    target: Target,
}

impl Output {
    /// Writes all of `bytes`, without buffering.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let written = match &mut self.target {
            Target::File(file) => file.write_all(bytes),
            Target::Memory(file) => memory::locked(file).write_all(bytes),
            Target::Stream(stream) => stream.write_all(bytes).and_then(|()| stream.flush()),
        };
        written.map_err(|error| self.failure(&error))
    }

    /// Waits until what was written is on the disk.
    pub(crate) fn sync(&mut self) -> Result<()> {
        let Target::File(file) = &self.target else { return Ok(()) };
        file.sync_data().map_err(|error| self.failure(&error))
    }

    /// Whether [`Output::rewrite_start`] works.
    pub(crate) fn can_rewrite(&self) -> bool {
        !matches!(self.target, Target::Stream(_))
    }

    /// Writes over the first bytes of a file. A stream stays as it is.
    pub(crate) fn rewrite_start(&mut self, bytes: &[u8]) -> Result<()> {
        fn rewrite(mut file: impl Write + Seek, bytes: &[u8]) -> io::Result<()> {
            file.rewind()?;
            file.write_all(bytes)?;
            file.seek(SeekFrom::End(0)).map(drop)
        }
        let rewritten = match &mut self.target {
            Target::File(file) => rewrite(file, bytes),
            Target::Memory(file) => rewrite(io::Cursor::new(&mut *memory::locked(file)), bytes),
            Target::Stream(_) => Ok(()),
        };
        rewritten.map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &io::Error) -> anyhow::Error {
        anyhow!("{}: cannot write: {error}", self.name)
    }
}
