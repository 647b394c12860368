//! How the bytes of a frame are laid out: header fields around the data, and then a CRC.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::check::{CrcText, FrameCheck};
use super::values::{Allowed, Number, Order, Slot};
use crate::packet::{Bits, FieldValue};

/// The name of the field that goes to the output.
const DATA: &str = "data";
const LONGEST_FIELD: usize = 1 << 17;

/// A shorter CRC passes too many wrong numbers, and may miss a detector's single error.
pub(super) const FEWEST_CHECK_BITS: u32 = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FieldText {
    name: String,
    bytes: Option<usize>,
    bits: Option<usize>,
    #[serde(default)]
    order: Order,
    #[serde(default)]
    is: Allowed,
    length_from: Option<String>,
    lengths: Option<BTreeMap<Number, usize>>,
    times: Option<usize>,
    plus: Option<i32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LayoutText {
    sync: Option<String>,
    follows: Option<String>,
    fields: Vec<FieldText>,
    crc: Option<CrcText>,
    #[serde(default)]
    lead: String,
    #[serde(default)]
    trail: String,
}

/// How the value of a field gives a number of bytes.
#[derive(Clone)]
enum Scale {
    Listed(BTreeMap<Number, usize>),
    Linear { times: usize, plus: i32 },
}

#[derive(Clone)]
enum Content {
    /// With the values that it may have, unless it may have any.
    Number { slot: Slot, allowed: Vec<u64> },
    /// With the field that gives their count, unless there are always the `most`.
    Bytes { most: usize, count: Option<(usize, Scale)> },
}

#[derive(Clone)]
struct Field {
    name: Arc<str>,
    content: Content,
}

impl Field {
    fn new(text: FieldText, earlier: &[Field]) -> Result<Self> {
        ensure!(earlier.iter().all(|other| *other.name != text.name), "there are two of that name");
        let longest = text.lengths.as_ref().and_then(|lengths| lengths.values().max().copied());
        let bits = match (text.bytes.or(longest), text.bits) {
            (Some(bytes @ 1..=LONGEST_FIELD), None) if longest <= Some(bytes) => 8 * bytes,
            (None, Some(bits @ 1..=64)) => bits,
            _ => bail!(
                "it needs `bytes`, from 1 to {LONGEST_FIELD}, or `bits`, from 1 to 64. A length that varies needs its most `bytes`"
            ),
        };
        let is_linear = text.times.is_some() || text.plus.is_some();
        ensure!(text.length_from.is_some() || (longest.is_none() && !is_linear), "it needs `length_from`");
        ensure!(!(is_linear && longest.is_some()), "it takes `lengths`, or `times` and `plus`, but not both");
        let is_number = text.name != DATA && bits <= 64 && text.length_from.is_none();
        let content = if is_number {
            let slot = Slot { bits: bits as u32, order: text.order };
            ensure!(text.order == Order::Big || bits % 8 == 0, "only whole bytes can have the low one first");
            ensure!(
                text.is.0.iter().all(|&value| value <= slot.largest()),
                "`is` has a value of more than {bits} bits"
            );
            Content::Number { slot, allowed: text.is.0 }
        } else {
            ensure!(
                text.bits.is_none() && text.is.0.is_empty(),
                "it is no number, so it takes neither `bits` nor `is`"
            );
            let count = |name: String| {
                let field = earlier.iter().position(|field| field.is_number(&name));
                let field = field.with_context(|| format!("no number before it is called `{name}`"))?;
                let linear =
                    Scale::Linear { times: text.times.unwrap_or(1).max(1), plus: text.plus.unwrap_or(0) };
                anyhow::Ok((field, text.lengths.map_or(linear, Scale::Listed)))
            };
            Content::Bytes { most: bits / 8, count: text.length_from.map(count).transpose()? }
        };
        Ok(Field { name: text.name.into(), content })
    }

    fn is_number(&self, name: &str) -> bool {
        *self.name == *name && matches!(self.content, Content::Number { .. })
    }
}

impl Scale {
    fn bytes_for(&self, value: u64) -> Option<usize> {
        match self {
            Scale::Listed(lengths) => lengths.get(&Number(value)).copied(),
            Scale::Linear { times, plus } => {
                usize::try_from(value).ok()?.checked_mul(*times)?.checked_add_signed(*plus as isize)
            }
        }
    }

    /// The value for the fewest bytes that hold so many.
    fn value_for(&self, bytes: usize) -> Option<u64> {
        match self {
            Scale::Listed(lengths) => {
                let enough = lengths.iter().filter(|(_, length)| **length >= bytes);
                enough.min_by_key(|(_, length)| **length).map(|(value, _)| value.0)
            }
            Scale::Linear { times, plus } => {
                Some(bytes.saturating_add_signed(-*plus as isize).div_ceil(*times) as u64)
            }
        }
    }
}

/// One kind of frame.
#[derive(Clone)]
pub(super) struct Layout {
    pub(super) name: String,
    /// The name of the sync pattern that opens it, unless any does.
    pub(super) sync: Option<String>,
    /// The layout of the header that comes before it.
    pub(super) follows: Option<usize>,
    fields: Vec<Field>,
    /// With the first field that it covers.
    check: Option<(FrameCheck, usize)>,
    /// What is recorded before it and after it, without coding.
    pub(super) lead: Arc<Bits>,
    pub(super) trail: Arc<Bits>,
}

/// A frame's bytes as a layout reads them.
pub(super) struct Reading {
    pub(super) fields: Vec<FieldValue>,
    pub(super) data: Option<Range<usize>>,
    /// The bytes of the CRC, which end the frame, and whether it is right.
    pub(super) check: Range<usize>,
    pub(super) passes: Option<bool>,
    /// The bits by which the fields differ from values that they may have.
    pub(super) misfit: u32,
}

impl Layout {
    fn new(name: &str, text: LayoutText, names: &[&String]) -> Result<Self> {
        let mut fields = Vec::<Field>::new();
        let mut starts = Vec::new();
        let mut bits = 0;
        for field in text.fields {
            let about = format!("the field `{}`", field.name);
            let field = Field::new(field, &fields).context(about.clone())?;
            starts.push(bits);
            match field.content {
                Content::Number { slot, .. } => bits += slot.bits,
                Content::Bytes { .. } => ensure!(bits % 8 == 0, "{about} does not start at a whole byte"),
            }
            fields.push(field);
        }
        ensure!(!fields.is_empty() && bits % 8 == 0, "its fields must come to whole bytes");
        let check = |crc: &CrcText| {
            let first =
                fields.iter().position(|field| crc.from.as_ref().is_none_or(|from| **from == *field.name));
            let first = first
                .filter(|&first| starts[first] % 8 == 0)
                .context("`from` must name a field that starts at a whole byte")?;
            ensure!(fields[..first].iter().all(|field| *field.name != *DATA), "it must cover the data");
            Ok((FrameCheck::new(crc)?, first))
        };
        let follows = |header: &String| {
            let index = names.iter().position(|name| *name == header);
            index.with_context(|| format!("it follows `{header}`, which is no layout"))
        };
        Ok(Layout {
            name: name.into(),
            sync: text.sync,
            follows: text.follows.as_ref().map(follows).transpose()?,
            check: text.crc.as_ref().map(check).transpose().context("the CRC")?,
            fields,
            lead: Arc::new(text.lead.parse().context("`lead`")?),
            trail: Arc::new(text.trail.parse().context("`trail`")?),
        })
    }

    fn data(&self) -> Option<&Content> {
        self.fields.iter().find(|field| *field.name == *DATA).map(|field| &field.content)
    }

    /// The most data that a frame has, unless it is a header.
    pub(super) fn data_bytes(&self) -> Option<usize> {
        if let Content::Bytes { most, .. } = self.data()? { Some(*most) } else { None }
    }

    /// The bytes of its shortest frame, without the CRC.
    fn fewest_bytes(&self) -> usize {
        let bits = |field: &Field| match &field.content {
            Content::Number { slot, .. } => slot.bits as usize,
            Content::Bytes { most, count: None } => 8 * most,
            Content::Bytes { count: Some((_, Scale::Listed(lengths))), .. } => {
                8 * lengths.values().min().unwrap_or(&0)
            }
            Content::Bytes { count: Some((_, Scale::Linear { .. })), .. } => 0,
        };
        self.fields.iter().map(bits).sum::<usize>() / 8
    }

    pub(super) fn is_blind_to_shifts(&self) -> bool {
        self.check.as_ref().is_some_and(|(check, _)| check.is_blind_to_shifts)
    }

    pub(super) fn check_width(&self) -> u32 {
        self.check.as_ref().map_or(0, |(check, _)| check.width)
    }

    /// Whether a CRC covers a field, and is long enough to be believed.
    fn vouches_for(&self, name: &str) -> bool {
        self.check.as_ref().is_some_and(|(check, first)| {
            check.width >= FEWEST_CHECK_BITS && self.fields[*first..].iter().any(|field| *field.name == *name)
        })
    }

    pub(super) fn has_number(&self, name: &str) -> bool {
        self.fields.iter().any(|field| field.is_number(name))
    }

    /// Beyond the end of `bytes` there are zeros, and then the CRC fails.
    pub(super) fn read(&self, bytes: &[u8]) -> Reading {
        let mut reading = Reading { fields: Vec::new(), data: None, check: 0..0, passes: None, misfit: 0 };
        let mut at = 0;
        let mut values = Vec::new();
        let mut covered_from = 0;
        for (index, field) in self.fields.iter().enumerate() {
            if self.check.as_ref().is_some_and(|(_, first)| *first == index) {
                covered_from = at / 8;
            }
            values.push(0);
            match &field.content {
                Content::Number { slot, allowed } => {
                    let value = slot.read(bytes, at);
                    reading.misfit +=
                        allowed.iter().map(|other| (other ^ value).count_ones()).min().unwrap_or(0);
                    reading.fields.push(FieldValue { name: field.name.clone(), bits: slot.bits, value });
                    values[index] = value;
                    at += slot.bits as usize;
                }
                Content::Bytes { most, count } => {
                    let given =
                        count.as_ref().map_or(Some(*most), |(field, scale)| scale.bytes_for(values[*field]));
                    let given = given.filter(|count| count <= most);
                    reading.misfit += u32::from(given.is_none());
                    let own = at / 8..at / 8 + given.unwrap_or(*most);
                    at = 8 * own.end;
                    reading.data = reading.data.or(Some(own).filter(|_| *field.name == *DATA));
                }
            }
        }
        reading.check =
            at / 8..(at + self.check.as_ref().map_or(0, |(check, _)| check.slot.bits as usize)).div_ceil(8);
        reading.passes = self.check.as_ref().map(|(check, _)| {
            reading.check.end <= bytes.len()
                && check.of(&bytes[covered_from..at / 8]) == check.slot.read(bytes, at)
        });
        reading
    }

    /// A frame with this data, padded with zeros. A field that `number` does not name has its first allowed value.
    pub(super) fn write(&self, data: &[u8], number: Option<(&str, u64)>) -> Result<Vec<u8>> {
        let named = |field: &Field| number.filter(|(name, _)| *field.name == **name).map(|(_, value)| value);
        let mut values: Vec<Option<u64>> = self.fields.iter().map(named).collect();
        if let Some(Content::Bytes { count: Some((field, scale)), .. }) = self.data() {
            values[*field] = scale.value_for(data.len());
        }
        let mut bytes = Vec::new();
        let mut at = 0;
        let mut covered_from = 0;
        for (index, field) in self.fields.iter().enumerate() {
            if self.check.as_ref().is_some_and(|(_, first)| *first == index) {
                covered_from = bytes.len();
            }
            match &field.content {
                Content::Number { slot, allowed } => {
                    let value = values[index].or(allowed.first().copied()).unwrap_or(0) & slot.largest();
                    slot.write(value, &mut bytes, at);
                    values[index] = Some(value);
                    at += slot.bits as usize;
                }
                Content::Bytes { most, count } => {
                    let own = if *field.name == *DATA { data } else { &[] };
                    let given =
                        count.as_ref().map_or(Some(*most), |(field, scale)| scale.bytes_for(values[*field]?));
                    let given = given.filter(|count| (own.len()..=*most).contains(count));
                    let given = given.with_context(|| {
                        format!("no length can be given for {} bytes of `{}`", own.len(), field.name)
                    })?;
                    bytes.extend_from_slice(own);
                    at += 8 * given;
                    bytes.resize(at / 8, 0);
                }
            }
        }
        if let Some((check, _)) = &self.check {
            check.slot.write(check.of(&bytes[covered_from..]), &mut bytes, at);
        }
        Ok(bytes)
    }
}

/// The kinds of frame that a format has. `docs/own-format.md` describes the table that they are read from.
#[derive(Clone)]
pub struct Layouts(pub(super) Vec<Layout>);

impl Layouts {
    /// Reads a table that has a layout under each name.
    pub fn new(table: &toml::Table) -> Result<Self> {
        let names: Vec<&String> = table.keys().collect();
        let read = |(name, value): (&String, &toml::Value)| {
            let brief = |error: toml::de::Error| anyhow::anyhow!("{}", error.message());
            let text = value.clone().try_into().map_err(brief);
            text.and_then(|text| Layout::new(name, text, &names))
                .with_context(|| format!("in the layout `{name}`"))
        };
        let layouts: Vec<Layout> = table.iter().map(read).collect::<Result<_>>()?;
        ensure!(
            layouts.iter().any(|layout| layout.data_bytes().is_some()),
            "no layout has a field called `{DATA}`"
        );
        for layout in &layouts {
            let is_sound =
                |header: usize| layout.data_bytes().is_some() && layouts[header].data_bytes().is_none();
            ensure!(
                layout.follows.is_none_or(is_sound),
                "`{}` can follow only if it has data, and the other has none",
                layout.name
            );
        }
        Ok(Layouts(layouts))
    }

    /// Whether two frames may differ in their bytes of data.
    pub(super) fn length_varies(&self) -> bool {
        let mut lengths = self.0.iter().filter_map(Layout::data_bytes);
        let first = lengths.next();
        let is_counted =
            |layout: &Layout| matches!(layout.data(), Some(Content::Bytes { count: Some(_), .. }));
        lengths.any(|other| Some(other) != first) || self.0.iter().any(is_counted)
    }

    /// The bytes of the shortest frame with data.
    pub(super) fn fewest_bytes(&self) -> usize {
        self.0.iter().filter(|layout| layout.data().is_some()).map(Layout::fewest_bytes).min().unwrap_or(0)
    }

    /// The fields that can number the blocks: each frame with data has one or follows one, and its CRC covers it.
    #[doc(hidden)]
    pub fn numbering_fields(&self) -> Vec<String> {
        let numbers = |layout: &Layout, name: &str| layout.has_number(name) && layout.vouches_for(name);
        let is_numbered = |layout: &Layout, name: &str| {
            layout.data_bytes().is_none()
                || numbers(layout, name)
                || layout.follows.is_some_and(|header| numbers(&self.0[header], name))
        };
        let names = self.0.iter().flat_map(|layout| &layout.fields).map(|field| field.name.to_string());
        names.filter(|name| self.0.iter().all(|layout| is_numbered(layout, name))).collect()
    }
}
