//! The files on the volumes of a tape, from their images.

mod code;
mod extract;
mod labels;
mod listing;
mod text;
mod walk;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use code::Code;
use labels::Label;
pub use text::Text;

use super::image::{Encoder, Item};
use super::{Image, Kind, RecordParser, Storage};
use crate::capture::ByteSource;
use crate::output::Files;
use crate::runtime::Source;

/// What the images hold.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Findings {
    /// The files, without their labels.
    pub files: u64,
    /// The blocks, with the labels.
    pub blocks: u64,
    /// The tape marks.
    pub marks: u64,
    /// The bytes in the files.
    pub bytes: u64,
    /// Each bad label, and each file with bad blocks or that its labels say is not whole.
    pub warnings: Vec<String>,
    /// Each guess that was made.
    pub notes: Vec<String>,
}

/// The images of the volumes of one set, or of a single tape.
#[derive(Clone, Debug)]
pub struct Volumes {
    paths: Vec<PathBuf>,
    image: Option<Image>,
}

/// The items of one image, a few at a time.
struct Reader {
    source: ByteSource,
    parser: RecordParser,
    /// How it has ended: well, or with what is broken.
    end: Option<Result<()>>,
}

impl Reader {
    fn next(&mut self) -> Result<Option<Vec<Item>>> {
        if self.end.is_some() {
            return Ok(None);
        }
        let mut bytes = vec![0; 1 << 16];
        let mut items = Vec::new();
        let count = self.source.read(&mut bytes)?;
        let parsed = self.parser.parse(&bytes[..count], count == 0, &mut items);
        self.end = (count == 0 || parsed.is_err()).then_some(parsed);
        Ok(Some(items))
    }

    /// What is broken, if anything is. That is an error unless it `has_blocks` before it.
    fn fault(self, has_blocks: bool) -> Result<Option<anyhow::Error>> {
        let name = self.source.progress().name().to_owned();
        match self.end {
            Some(Err(error)) if has_blocks => Ok(Some(error.context(name))),
            Some(Err(error)) => Err(error).context(format!(
                "{name}: not a .tap file or an AWS image, and TPC needs the name .tpc or --image tpc. \
                 `tapeflow play` makes one of a capture"
            )),
            _ => Ok(None),
        }
    }
}

impl Volumes {
    /// Each is a file, or if it is the only one, `-` for standard input. Their labels give their order.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Volumes { paths: paths.into_iter().map(Into::into).collect(), image: None }
    }

    /// Takes them for this kind of image whatever their names, unless they start as another does.
    pub fn of_image(self, image: Image) -> Self {
        Volumes { image: Some(image), ..self }
    }

    fn open(&self, path: &Path, files: &Files) -> Result<Reader> {
        let likely = self.image.or(Image::of(path)).unwrap_or(Image::Simh);
        let parser = RecordParser::new(Storage::Image(likely))?;
        Ok(Reader { source: ByteSource::open(path, files)?, parser, end: None })
    }

    /// The `HDR1` before the first tape mark.
    fn first_header(&self, path: &Path, files: &Files) -> Result<Option<Label>> {
        let mut reader = self.open(path, files)?;
        while let Some(items) = reader.next()? {
            for item in items {
                let Item::Record(record) = item else { continue };
                match Label::of(&record.data) {
                    Some(label) if label.name() == "HDR1" => return Ok(Some(label)),
                    None if record.is_content() => return Ok(None),
                    _ => {}
                }
            }
        }
        reader.fault(false).map(|_| None)
    }

    /// In the order of their first files' sections, if all have labels, and otherwise as they were given.
    fn in_order(&self, files: &Files) -> Result<Vec<&Path>> {
        let paths = self.paths.iter().map(PathBuf::as_path);
        if self.paths.len() < 2 {
            return Ok(paths.collect());
        }
        let mut volumes = Vec::new();
        for path in paths {
            ensure!(
                path.is_file() || !path.exists() && path != "-",
                "{}: of several images, each must be a plain file",
                path.display()
            );
            volumes.push((self.first_header(path, files)?.map(|label| label.section()), path));
        }
        if volumes.iter().all(|(section, _)| section.is_some()) {
            volumes.sort_by(|a, b| a.0.cmp(&b.0));
        }
        Ok(volumes.into_iter().map(|(_, path)| path).collect())
    }

    /// Writes their blocks and marks, one volume after another, as the image that `output` is named as or else as SIMH's.
    pub fn convert(&self, output: &Path, force: bool) -> Result<Findings> {
        let files = Files::new(force);
        let image = Image::of(output).unwrap_or(Image::Simh);
        let mut encoder = Encoder::new(image)?;
        let mut convert = || {
            self.paths.iter().for_each(|path| files.protect(path));
            let mut output = files.create(output)?;
            let mut bad_blocks = 0;
            let mut findings = self.walk(&files, &mut |event| {
                let walk::Event::Record(record) = event else { return Ok(()) };
                bad_blocks += u64::from(record.kind == Kind::Block && record.damage.is_some());
                output.write(&encoder.stored(record))
            })?;
            output.write(&encoder.end())?;
            if bad_blocks > 0 && image != Image::Simh {
                findings
                    .warnings
                    .push(format!("{image} cannot flag a block, so {bad_blocks} bad ones look good there"));
            }
            files.commit().map(|()| findings)
        };
        convert().inspect_err(|_| drop(files.abandon(false)))
    }
}

/// [`Volumes::list`] of one image.
pub fn list(path: &Path, every_block: bool, line: impl FnMut(&str) -> Result<()>) -> Result<Findings> {
    Volumes::new([path]).list(every_block, line)
}

/// [`Volumes::extract`] of one image, with its bytes as they are.
pub fn extract(path: &Path, folder: &Path, force: bool) -> Result<Findings> {
    Volumes::new([path]).extract(folder, None, force)
}
