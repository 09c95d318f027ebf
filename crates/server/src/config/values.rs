//! The values of settings, in the spellings that people use. A number may be quoted.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::time::Duration;

use colestore_engine::{Digest, IoBackend, ParseError, Pinning, Retention};
use colestore_text::{Quoted, parse_size, parse_u64};
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};

const MAX_CPU: u64 = 1023;
const MAX_DURATION: Duration = Duration::from_secs(366 * 86_400);

/// A string, an integer or a flat list of those, as text.
struct Text(String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(TextVisitor { lists: false })
    }
}

struct TextVisitor {
    lists: bool,
}

impl<'de> Visitor<'de> for TextVisitor {
    type Value = Text;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole number or a quoted string")
    }

    fn visit_str<E>(self, text: &str) -> Result<Text, E> {
        Ok(Text(text.to_owned()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Text, E> {
        Ok(Text(number.to_string()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Text, E> {
        Ok(Text(number.to_string()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Text, A::Error> {
        if !self.lists {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let mut items = Vec::new();
        while let Some(Text(item)) = list.next_element()? {
            items.push(item);
        }
        Ok(Text(items.join(",")))
    }
}

fn parsed<'de, D: Deserializer<'de>, T>(input: D, parse: fn(&str) -> Result<T, String>) -> Result<T, D::Error> {
    parse(Text::deserialize(input)?.0.trim()).map_err(de::Error::custom)
}

fn fit(number: u64) -> Result<usize, String> {
    usize::try_from(number).map_err(|_| format!("{number} is too large for this machine"))
}

pub(super) fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    parsed(input, |text| fit(parse_u64(text)?))
}

pub(super) fn optional_number<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, parse_u64).map(Some)
}

pub(super) fn size<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    parsed(input, |text| fit(parse_size(text)?))
}

pub(super) fn parameter<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u32>, D::Error> {
    parsed(input, |text| fit_parameter(parse_u64(text)?))
}

pub(super) fn size_parameter<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u32>, D::Error> {
    parsed(input, |text| fit_parameter(parse_size(text)?))
}

fn fit_parameter(number: u64) -> Result<Option<u32>, String> {
    u32::try_from(number).map(Some).map_err(|_| format!("{number} is too large for a consensus parameter"))
}

/// A preset or a hash function.
pub(super) fn name<'de, D: Deserializer<'de>, T: FromStr<Err = ParseError>>(input: D) -> Result<Option<T>, D::Error> {
    parsed(input, |text| text.parse::<T>().map(Some).map_err(|error| error.to_string()))
}

pub(super) fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    parsed(input, parse_address)
}

pub(super) fn backend<'de, D: Deserializer<'de>>(input: D) -> Result<IoBackend, D::Error> {
    parsed(input, |text| text.to_ascii_lowercase().parse().map_err(|error: colestore_engine::Error| error.to_string()))
}

pub(super) fn pinning<'de, D: Deserializer<'de>>(input: D) -> Result<Pinning, D::Error> {
    parsed(input, |text| text.parse().map_err(|error: colestore_engine::Error| error.to_string()))
}

pub(super) fn digest<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Digest>, D::Error> {
    parsed(input, |text| text.parse::<Digest>().map_err(|error| error.to_string())).map(Some)
}

pub(super) fn retention<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Retention>, D::Error> {
    parsed(input, |text| match parse_u64(text) {
        Ok(blocks @ 1..) => Ok(Some(Retention::Blocks(blocks))),
        _ if text.eq_ignore_ascii_case("all") => Ok(Some(Retention::Archive)),
        _ => Err(format!("{} is not a retention; give a number of blocks from 1 up, or \"all\"", Quoted(text))),
    })
}

/// How many full snapshots a backup keeps. `None` is all.
pub(super) fn snapshots<'de, D: Deserializer<'de>>(input: D) -> Result<Option<NonZeroUsize>, D::Error> {
    parsed(input, |text| match parse_u64(text) {
        Ok(count @ 1..) => fit(count).map(NonZeroUsize::new),
        _ if text.eq_ignore_ascii_case("all") => Ok(None),
        _ => Err(format!("{} is not a number of snapshots; give one from 1 up, or \"all\"", Quoted(text))),
    })
}

pub(super) fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, parse_duration)
}

pub(super) fn optional_duration<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input).map(Some)
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let unit = text.trim_start_matches(|digit: char| digit.is_ascii_digit() || digit == '.');
    let seconds = match unit.trim().to_ascii_lowercase().as_str() {
        "ms" => Some(0.001),
        "s" => Some(1.0),
        "m" | "min" => Some(60.0),
        "h" => Some(3600.0),
        "d" => Some(86_400.0),
        _ => None,
    };
    seconds
        .zip(text[..text.len() - unit.len()].parse::<f64>().ok())
        .and_then(|(seconds, number)| Duration::try_from_secs_f64(seconds * number).ok())
        .filter(|time| (Duration::from_millis(1)..=MAX_DURATION).contains(time))
        .ok_or_else(|| format!("{} is not a time from 1ms to 366d; write it like \"30s\" or \"10m\"", Quoted(text)))
}

/// `HOST:PORT`. Of a name's addresses, IPv4 is preferred.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| format!("{} is not an address; write it like 127.0.0.1:7600 or [::1]:7600", Quoted(text)))
}

/// CPU numbers, sorted and distinct. The text form is the kernel's: `0-2,6`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CpuList(pub Vec<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut cpus = std::collections::BTreeSet::new();
        for part in text.split(',').filter(|part| !part.trim().is_empty()) {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (parse_u64(first), parse_u64(last)) {
                (Ok(first), Ok(last)) if first <= last && last <= MAX_CPU => {
                    cpus.extend(first as usize..=last as usize)
                }
                _ => {
                    return Err(format!("{} is not a list of CPUs up to {MAX_CPU}; write it like 0-2,6", Quoted(text)));
                }
            }
        }
        Ok(Self(cpus.into_iter().collect()))
    }
}

impl<'de> Deserialize<'de> for CpuList {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(TextVisitor { lists: true })?.0.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for CpuList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(usize::to_string).collect::<Vec<_>>().join(","))
    }
}
