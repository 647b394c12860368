//! Parameters: what values they take, and how the ways of writing one come to the same.

use std::ops::RangeInclusive;

use toml::Value;

use crate::Mistake;

/// The parameter that picks the defaults of the tape model, and its values.
pub(crate) const PRESET: &str = "preset";
pub(crate) const PRESETS: &[&str] = &["write", "clean", "worn"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PathRole {
    Input,
    Output,
}

#[derive(Clone, Debug)]
enum Kind {
    Integer(RangeInclusive<i64>),
    Number(RangeInclusive<f64>),
    Flag,
    Text,
    /// Text, which a list of numbers may stand for.
    TextOrNumbers,
    Choice(&'static [&'static str]),
    /// A list whose entries are this many numbers each.
    List(usize),
    Path(PathRole),
    Table,
}

#[derive(Clone, Debug)]
enum Fallback {
    Required,
    Absent,
    Value(Value),
    ByPreset([f64; 3]),
}

/// A use of a graph that wants other values than the usual ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Occasion {
    /// A tap shows the packets that the block gives.
    Tapped,
    /// A little data is recorded, only to be played again.
    Trial,
}

/// What a parameter measures, as a plot names it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Quantity {
    pub(crate) name: &'static str,
    /// A pure number has none.
    pub(crate) unit: &'static str,
    /// It describes the channel, so a plot gives it even if it is not set.
    pub(crate) is_condition: bool,
}

/// A parameter of a block type. It is required unless it has a default or is optional.
#[derive(Clone, Debug)]
pub struct Param {
    name: &'static str,
    meaning: &'static str,
    kind: Kind,
    fallback: Fallback,
    occasional: Option<(Occasion, &'static str)>,
    quantity: Option<Quantity>,
}

/// Reads `40e6`, `40M`, `40 MS/s`, `48kHz`, `1_000`, `0x11D`, `2%` and `1/300`.
pub(crate) fn parse_number(text: &str) -> Option<f64> {
    let text = text.trim().replace(['_', ' '], "");
    if let Some(digits) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        return u32::from_str_radix(digits, 16).ok().map(f64::from);
    }
    let without_unit = |unit: &str| {
        Some(text.split_at_checked(text.len().checked_sub(unit.len())?)?)
            .filter(|(_, end)| end.eq_ignore_ascii_case(unit))
    };
    let text = ["hz", "sps", "s/s", "bit/s", "db"]
        .into_iter()
        .find_map(without_unit)
        .map_or(&text[..], |(number, _)| number);
    if let Some((above, below)) = text.split_once('/') {
        return Some(above.parse::<f64>().ok()? / below.parse::<f64>().ok()?);
    }
    // Going through text keeps 28.636M exact.
    let scaled =
        |(suffix, power): (char, i32)| format!("{}e{power}", text.strip_suffix(suffix)?).parse().ok();
    [('k', 3), ('K', 3), ('M', 6), ('G', 9), ('%', -2)].into_iter().find_map(scaled).or(text.parse().ok())
}

fn number_in(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(integer) => Some(*integer as f64),
        Value::Float(number) => Some(*number),
        Value::String(text) => parse_number(text),
        _ => None,
    }
}

fn list_in(value: &Value, width: usize) -> Option<Value> {
    let finite = |value: &Value| number_in(value).filter(|number| number.is_finite()).map(Value::Float);
    let entry = |entry: &Value| match entry {
        Value::Array(numbers) if numbers.len() == width && width > 1 => {
            numbers.iter().map(finite).collect::<Option<_>>().map(Value::Array)
        }
        _ => finite(entry).filter(|_| width == 1),
    };
    match value {
        Value::Array(entries) => entries
            .iter()
            .map(entry)
            .collect::<Option<_>>()
            .or_else(|| Some(vec![entry(value)?]))
            .map(Value::Array),
        Value::String(text) if text.trim_start().starts_with('[') => {
            list_in(&text.trim().parse().ok()?, width)
        }
        Value::String(text) => list_in(&Value::Array(text.split(',').map(Value::from).collect()), width),
        _ => Some(Value::Array(vec![entry(value)?])),
    }
}

impl Param {
    fn new(name: &'static str, kind: Kind, meaning: &'static str) -> Self {
        Param { name, meaning, kind, fallback: Fallback::Required, occasional: None, quantity: None }
    }

    /// A whole number.
    pub fn integer(name: &'static str, range: RangeInclusive<i64>, meaning: &'static str) -> Self {
        Param::new(name, Kind::Integer(range), meaning)
    }

    /// Any number.
    pub fn number(name: &'static str, range: RangeInclusive<f64>, meaning: &'static str) -> Self {
        Param::new(name, Kind::Number(range), meaning)
    }

    /// True or false.
    pub fn flag(name: &'static str, meaning: &'static str) -> Self {
        Param::new(name, Kind::Flag, meaning)
    }

    /// Any text.
    pub fn text(name: &'static str, meaning: &'static str) -> Self {
        Param::new(name, Kind::Text, meaning)
    }

    /// One of a few words.
    pub fn choice(name: &'static str, choices: &'static [&'static str], meaning: &'static str) -> Self {
        Param::new(name, Kind::Choice(choices), meaning)
    }

    /// A list of numbers, or with a `width` above one, a list of lists of that many.
    pub fn list(name: &'static str, width: usize, meaning: &'static str) -> Self {
        Param::new(name, Kind::List(width), meaning)
    }

    /// A table, whose keys the block itself checks.
    pub fn table(name: &'static str, meaning: &'static str) -> Self {
        Param::new(name, Kind::Table, meaning)
    }

    /// `path`, the file that the block reads. A graph that leaves it out takes the job's input.
    pub fn input_path() -> Self {
        Param::new("path", Kind::Path(PathRole::Input), "the file, or `-` for standard input")
    }

    /// `path`, the file that the block writes. A graph that leaves it out takes the job's output.
    pub fn output_path() -> Self {
        Param::new("path", Kind::Path(PathRole::Output), "the file, or `-` for standard output")
    }

    /// A further file that the block may read or write.
    pub(crate) fn side_file(name: &'static str, role: PathRole, meaning: &'static str) -> Self {
        Param::new(name, Kind::Path(role), meaning).optional()
    }

    /// Gives it a default: a number, a `bool` or text.
    pub fn default(self, value: impl Into<Value>) -> Self {
        Param { fallback: Fallback::Value(value.into()), ..self }
    }

    /// Lets it be left out.
    pub fn optional(self) -> Self {
        Param { fallback: Fallback::Absent, ..self }
    }

    pub(crate) fn required(self) -> Self {
        Param { fallback: Fallback::Required, ..self }
    }

    /// Gives it a default for each of [`PRESETS`].
    pub(crate) fn by_preset(self, values: [f64; 3]) -> Self {
        Param { fallback: Fallback::ByPreset(values), ..self }
    }

    /// Lets text be a list of numbers too, which it then has with commas between them.
    pub(crate) fn or_numbers(self) -> Self {
        Param { kind: Kind::TextOrNumbers, ..self }
    }

    /// Says what an axis calls it.
    pub(crate) fn measuring(self, name: &'static str, unit: &'static str) -> Self {
        Param { quantity: Some(Quantity { name, unit, is_condition: false }), ..self }
    }

    /// The same for one that a plot of error rates must always give.
    pub(crate) fn condition(self, name: &'static str, unit: &'static str) -> Self {
        Param { quantity: Some(Quantity { name, unit, is_condition: true }), ..self }
    }

    pub(crate) fn quantity(&self) -> Option<Quantity> {
        self.quantity
    }

    /// Gives it the value that an occasion wants.
    pub(crate) fn on(self, occasion: Occasion, value: &'static str) -> Self {
        Param { occasional: Some((occasion, value)), ..self }
    }

    pub(crate) fn value_on(&self, occasion: Occasion) -> Option<&'static str> {
        self.occasional.filter(|(own, _)| *own == occasion).map(|(_, value)| value)
    }

    /// What graphs call it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What it does.
    pub fn meaning(&self) -> &'static str {
        self.meaning
    }

    /// The values that it takes, in words.
    pub fn values(&self) -> String {
        let brief = |number: f64| {
            if number.abs() >= 1e6 && number.is_finite() { format!("{number:e}") } else { number.to_string() }
        };
        match &self.kind {
            Kind::Integer(range) if *range.end() == i64::MAX => {
                format!("a whole number from {}", range.start())
            }
            Kind::Integer(range) => format!("a whole number from {} to {}", range.start(), range.end()),
            Kind::Number(range) => {
                format!("a number from {} to {}", brief(*range.start()), brief(*range.end()))
            }
            Kind::Flag => "true or false".into(),
            Kind::Text => "text".into(),
            Kind::TextOrNumbers => "text, or a list of numbers".into(),
            Kind::Choice(choices) => format!("one of {}", choices.join(", ")),
            Kind::List(1) => "a list of numbers".into(),
            Kind::List(width) => format!("a list of lists of {width} numbers"),
            Kind::Path(_) => "a file name".into(),
            Kind::Table => "a table".into(),
        }
    }

    /// Its default, in words.
    pub fn default_text(&self) -> String {
        match &self.fallback {
            Fallback::Required if self.path_role().is_some() => "the command's".into(),
            Fallback::Required => "required".into(),
            Fallback::Absent => "none".into(),
            Fallback::Value(Value::String(text)) => text.clone(),
            Fallback::Value(value) => value.to_string(),
            Fallback::ByPreset(values) => values.map(|value| value.to_string()).join(" / "),
        }
    }

    pub(crate) fn follows_preset(&self) -> bool {
        matches!(self.fallback, Fallback::ByPreset(_))
    }

    pub(crate) fn is_required(&self) -> bool {
        matches!(self.fallback, Fallback::Required)
    }

    pub(crate) fn path_role(&self) -> Option<PathRole> {
        if let Kind::Path(role) = self.kind { Some(role) } else { None }
    }

    pub(crate) fn fallback(&self, preset: Option<&str>) -> Option<Value> {
        match &self.fallback {
            Fallback::Required | Fallback::Absent => None,
            Fallback::Value(value) => Some(value.clone()),
            Fallback::ByPreset(values) => {
                PRESETS.iter().position(|&name| Some(name) == preset).map(|index| values[index].into())
            }
        }
    }

    /// A graph may give one that follows the preset a list, with a value for each.
    pub(crate) fn for_preset<'v>(&self, value: &'v Value, preset: Option<&str>) -> &'v Value {
        let list = value.as_array().filter(|list| self.follows_preset() && list.len() == PRESETS.len());
        list.zip(PRESETS.iter().position(|&name| Some(name) == preset))
            .map_or(value, |(list, index)| &list[index])
    }

    /// The value in its one proper form. Any kind may be given as text, since the command line has nothing else.
    pub(crate) fn accept(&self, block: &str, value: &Value) -> Result<Value, Mistake> {
        let word = value.as_str().map(|text| text.trim().to_lowercase());
        let accepted = match &self.kind {
            Kind::Integer(range) => {
                let whole = number_in(value)
                    .filter(|number| number.fract() == 0.0 && number.abs() < 9e15)
                    .map(|number| number as i64);
                let exact = value.as_integer().or(word.as_deref().and_then(|text| text.parse().ok()));
                exact.or(whole).filter(|integer| range.contains(integer)).map(Value::Integer)
            }
            Kind::Number(range) => number_in(value).filter(|number| range.contains(number)).map(Value::Float),
            Kind::Flag => match word.as_deref().unwrap_or(&value.to_string()) {
                "true" | "yes" | "on" | "1" => Some(true.into()),
                "false" | "no" | "off" | "0" => Some(false.into()),
                _ => None,
            },
            Kind::Text | Kind::Path(_) => value.is_str().then(|| value.clone()),
            Kind::TextOrNumbers if value.is_str() => Some(value.clone()),
            Kind::TextOrNumbers => {
                list_in(value, 1).map(|list| list.to_string().replace(['[', ']', ' '], "").into())
            }
            Kind::Choice(choices) => {
                word.clone().filter(|word| choices.contains(&word.as_str())).map(Value::String)
            }
            Kind::List(width) => list_in(value, *width),
            Kind::Table => value
                .as_str()
                .map_or(Some(value.clone()), |text| text.trim().parse().ok())
                .filter(Value::is_table),
        };
        accepted.ok_or_else(|| {
            let given = value.as_str().map_or(value.to_string(), str::to_owned);
            let mistake =
                Mistake::new(format!("`{block}.{}` is `{given}`, but must be {}", self.name, self.values()));
            match self.kind {
                Kind::Text | Kind::Path(_) => mistake.help("put it in quotes"),
                Kind::Number(_) if given.contains(',') => {
                    mistake.help("write a decimal point, and nothing between thousands")
                }
                _ => mistake,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_as_people_write_them() {
        for text in
            ["40e6", "40M", " 40 MS/s", "40MHz", "40Msps", "40000k", "0.04G", "40_000_000", "40 000 000"]
        {
            assert_eq!(parse_number(text), Some(40e6), "{text}");
        }
        assert_eq!(
            ["0x11D", "2%", "1/4", "28.636M", "-3 dB"].map(parse_number),
            [285.0, 0.02, 0.25, 28_636_000.0, -3.0].map(Some)
        );
        assert_eq!(["", "M", "40m", "2,5", "é"].map(parse_number), [None; 5]);
    }

    #[test]
    fn values_outside_their_range_or_kind_are_refused() {
        let count = Param::integer("count", 1..=9, "");
        let level = Param::number("level", 0.0..=1.0, "");
        assert_eq!(count.accept("b", &"3".into()).unwrap(), 3.into());
        assert!(["0", "2.5", "1e30", "true"].iter().all(|&text| count.accept("b", &text.into()).is_err()));
        assert!(["nan", "inf", "-0.1"].iter().all(|&text| level.accept("b", &text.into()).is_err()));
    }

    #[test]
    fn lists_may_leave_out_their_brackets() {
        let list = |width, text: &str| {
            Param::list("at", width, "").accept("b", &text.into()).ok().map(|list| list.to_string())
        };
        assert_eq!(list(1, "1, 2").as_deref(), Some("[1.0, 2.0]"));
        assert_eq!(list(2, "1,2").as_deref(), Some("[[1.0, 2.0]]"));
        assert_eq!(list(2, "[[1, 2], [3, 4]]").as_deref(), Some("[[1.0, 2.0], [3.0, 4.0]]"));
        assert_eq!(list(2, "1,2,3"), None);
    }
}
