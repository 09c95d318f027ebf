//! Reads Ethereum's JSON files so that every fault names its line, its field and its cause.
//!
//! A [`Json`] is a slice of the file's text, which is parsed only when it is asked for. That has four benefits:
//!
//! - No number passes through a float.
//! - A name that is given twice is noticed.
//! - The parts that nobody reads cost no memory beyond their text.
//! - A value's line and path can be worked out from its position in the text, when an error needs them.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::path::Path;

use revm::primitives::{Address, Bytes, FixedBytes, U256};
use serde::Deserializer as _;
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::json_syntax::{MAX_DEPTH, describe_syntax, too_deep};
use super::{Error, Result, scalar};
use colestore_text::{self as text, Escaped, Quoted, line_at};

/// Room for the largest block in hex.
pub(super) const MAX_FILE_BYTES: u64 = 512 << 20;

/// The limit for an object with named fields. A map from addresses or slots has none.
const MAX_FIELDS: usize = 256;

/// Reads a file however it was saved, and puts its name in front of any fault that `parse` finds.
pub fn read<T>(path: &Path, parse: impl FnOnce(Json<'_>) -> Result<T>) -> Result<T> {
    let named = |cause: &dyn Display| Error::InvalidFile(format!("{}: {cause}", path.display()));
    let text = text::read_to_string(path, MAX_FILE_BYTES).map_err(|error| named(&error))?;
    Json::parse(&text).and_then(parse).map_err(|error| match error {
        Error::InvalidFile(cause) => named(&cause),
        other => other,
    })
}

/// One well-formed value.
#[derive(Clone, Copy)]
pub struct Json<'a> {
    file: &'a str,
    /// A slice of `file`.
    raw: &'a str,
}

impl<'a> Json<'a> {
    pub fn parse(file: &'a str) -> Result<Self> {
        let file = file.strip_prefix('\u{feff}').unwrap_or(file);
        if file.trim().is_empty() {
            return Err(Error::InvalidFile("the file is empty".to_owned()));
        } else if let Some(offset) = too_deep(file) {
            let line = line_at(file, offset);
            return Err(Error::InvalidFile(format!(
                "line {line}: the JSON nests deeper than the limit of {MAX_DEPTH}"
            )));
        }
        match serde_json::from_str::<&RawValue>(file) {
            Ok(raw) => Ok(Self { file, raw: raw.get() }),
            Err(error) if error.is_eof() => Err(Error::InvalidFile(format!("the file is cut short: {error}"))),
            Err(error) => Err(Error::InvalidFile(describe_syntax(file, &error))),
        }
    }

    /// A fault of this value.
    pub fn error(self, cause: impl Display) -> Error {
        let line = line_at(self.file, self.raw.as_ptr().addr() - self.file.as_ptr().addr());
        let path = self.path();
        let separator = if path.is_empty() { "" } else { ": " };
        Error::InvalidFile(format!("line {line}: {}{separator}{cause}", Escaped(path.trim_start_matches('.'))))
    }

    /// The path to this value, such as `.alloc.0x12.nonce`. It is found by walking down from the top of the file.
    fn path(self) -> String {
        let mut path = String::new();
        let mut parent = Self { file: self.file, raw: self.file.trim() };
        while parent.raw.as_ptr() != self.raw.as_ptr() {
            let mut found = None;
            let mut index = 0;
            let _ = parent.children(&mut |name, child| {
                if child.raw.as_bytes().as_ptr_range().contains(&self.raw.as_ptr()) {
                    found = Some(child);
                    path += &name.map_or_else(|| format!("[{index}]"), |name| format!(".{name:.80}"));
                }
                index += 1;
                Ok(())
            });
            let Some(child) = found else { break };
            parent = child;
        }
        path
    }

    /// The outer error is a name that is not Unicode; the inner one is `visit`'s.
    fn children(self, visit: &mut VisitChild<'_, 'a>) -> serde_json::Result<Result<()>> {
        let mut outcome = Ok(());
        let children = Children { file: self.file, visit, outcome: &mut outcome };
        let parsed = serde_json::Deserializer::from_str(self.raw).deserialize_any(children);
        if outcome.is_ok() { parsed.map(Ok) } else { Ok(outcome) }
    }

    fn expected(self, what: &str) -> Error {
        let found = match self.raw.as_bytes()[0] {
            b'{' => "an object".to_owned(),
            b'[' => "an array".to_owned(),
            b'"' => Quoted(&self.raw[1..self.raw.len() - 1]).to_string(),
            _ => format!("{:.80}", self.raw),
        };
        self.error(format_args!("expected {what}, but found {found}"))
    }

    /// Visits an object's names and values in the file's order.
    pub fn members(self, mut visit: impl FnMut(&str, Self) -> Result<()>) -> Result<()> {
        if !self.raw.starts_with('{') {
            return Err(self.expected("an object"));
        }
        self.children(&mut |name, value| visit(name.unwrap_or_default(), value))
            .map_err(|_| self.error("a name in it is not valid Unicode"))?
    }

    /// Converts each item of an array.
    pub fn list<T>(self, mut convert: impl FnMut(Self) -> Result<T>) -> Result<Vec<T>> {
        if !self.raw.starts_with('[') {
            return Err(self.expected("an array"));
        }
        let mut items = Vec::new();
        self.children(&mut |_, item| convert(item).map(|item| items.push(item)))
            .map_err(|error| self.error(error))??;
        Ok(items)
    }

    pub fn fields(self) -> Result<Fields<'a>> {
        let mut fields: Vec<(String, Self)> = Vec::new();
        self.members(|name, value| {
            if fields.iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) {
                return Err(value.error("this field is given twice; keep one"));
            } else if fields.len() == MAX_FIELDS {
                return Err(self.error(format_args!("the object has more than the limit of {MAX_FIELDS} fields")));
            }
            fields.push((name.to_owned(), value));
            Ok(())
        })?;
        Ok(Fields { object: self, fields })
    }

    pub fn string(self, what: &str) -> Result<Cow<'a, str>> {
        match self.raw.strip_prefix('"') {
            Some(rest) if !rest.contains('\\') => Ok(rest[..rest.len() - 1].into()),
            _ => serde_json::from_str::<String>(self.raw).map(Cow::from).map_err(|_| self.expected(what)),
        }
    }

    /// A whole number, in decimal or `0x` hex, quoted or not.
    pub fn number<T: TryFrom<U256>>(self) -> Result<T> {
        let bare = self.raw.starts_with(|first: char| first.is_ascii_digit() || first == '-');
        let text = if bare { self.raw.into() } else { self.string("a number")? };
        scalar::number(&text).map_err(|cause| self.error(cause))
    }

    /// Whether it is only decimal digits, quoted or not.
    pub(super) fn is_decimal(self) -> bool {
        self.raw.trim_matches('"').bytes().all(|byte| byte.is_ascii_digit())
    }

    /// The name of an object's first member.
    pub(super) fn first_name(self) -> Option<&'a str> {
        self.raw.strip_prefix('{')?.trim_start().strip_prefix('"')?.split('"').next()
    }

    /// Hex bytes, with or without `0x`.
    pub fn bytes(self) -> Result<Bytes> {
        scalar::bytes(&self.string("a string of hex digits")?).map_err(|cause| self.error(cause))
    }

    /// Exactly `N` hex bytes.
    pub fn fixed<const N: usize>(self) -> Result<FixedBytes<N>> {
        scalar::fixed(&self.string("a string of hex digits")?).map_err(|cause| self.error(cause))
    }

    pub fn address(self) -> Result<Address> {
        self.fixed().map(Address)
    }

    /// A storage value. Unquoted digits are refused, since nothing says whether they are hex.
    pub fn word(self) -> Result<U256> {
        scalar::word(&self.string("a string of hex digits")?).map_err(|cause| self.error(cause))
    }
}

/// An object's fields. As in geth, the case of a name does not matter. A null field counts as absent.
pub struct Fields<'a> {
    object: Json<'a>,
    fields: Vec<(String, Json<'a>)>,
}

impl<'a> Fields<'a> {
    pub(super) fn object(&self) -> Json<'a> {
        self.object
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Json<'a>)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), *value))
    }

    /// `names` lists the field's spellings, separated by `|`.
    pub fn get(&self, names: &str) -> Option<Json<'a>> {
        let named = |name: &str| names.split('|').any(|known| known.eq_ignore_ascii_case(name));
        self.iter().find(|(name, value)| named(name) && value.raw != "null").map(|(_, value)| value)
    }

    pub fn require(&self, names: &str) -> Result<Json<'a>> {
        let missing = || self.object.error(format_args!("the field `{}` is missing", names.replace('|', "` or `")));
        self.get(names).ok_or_else(missing)
    }

    pub fn optional<T>(&self, names: &str, convert: impl FnOnce(Json<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(names).map(convert).transpose()
    }

    /// An array that may be absent.
    pub fn list<T>(&self, names: &str, convert: impl FnMut(Json<'a>) -> Result<T>) -> Result<Vec<T>> {
        self.get(names).map_or(Ok(Vec::new()), |array| array.list(convert))
    }
}

/// Takes a member's name, if the parent is an object, and the value.
type VisitChild<'v, 'a> = dyn FnMut(Option<&str>, Json<'a>) -> Result<()> + 'v;

struct Children<'r, 'v, 'a> {
    file: &'a str,
    visit: &'r mut VisitChild<'v, 'a>,
    outcome: &'r mut Result<()>,
}

impl<'a> Children<'_, '_, 'a> {
    fn child<E: de::Error>(&mut self, name: Option<&str>, raw: &'a RawValue) -> Result<(), E> {
        *self.outcome = (self.visit)(name, Json { file: self.file, raw: raw.get() });
        if self.outcome.is_ok() { Ok(()) } else { Err(E::custom("stopped")) }
    }
}

impl<'a> Visitor<'a> for Children<'_, '_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((name, raw)) = map.next_entry::<String, _>()? {
            self.child(Some(&name), raw)?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(raw) = items.next_element()? {
            self.child(None, raw)?;
        }
        Ok(())
    }
}
