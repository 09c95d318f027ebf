//! Turns the text of a key, a value or metadata into bytes, and notices a file whose encoding was not declared.

use base64::Engine as _;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use colestore_text::{Quoted, decode_hex_into, strip_hex_prefix};

use crate::{MAX_KEY_LEN, MAX_VALUE_LEN};

const OPTIONAL_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
static STANDARD_BASE64: GeneralPurpose = GeneralPurpose::new(&STANDARD, OPTIONAL_PADDING);
static URL_SAFE_BASE64: GeneralPurpose = GeneralPurpose::new(&URL_SAFE, OPTIONAL_PADDING);

/// A shorter string could be a word or a number that happens to fit an alphabet.
const TELLING_LEN: usize = 16;

/// How a file spells bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Encoding {
    /// Hex after 0x, and otherwise text
    #[default]
    Auto,
    /// Hex, with or without 0x
    Hex,
    /// Standard or URL-safe base64, with or without padding
    Base64,
    /// Text, even after 0x
    Text,
}

impl Encoding {
    fn is_binary(self) -> bool {
        matches!(self, Self::Hex | Self::Base64)
    }
}

/// Decodes one file's strings. An error is a cause; the caller says where.
pub(super) struct Decoder {
    encoding: Encoding,
    bare_hex: Evidence,
    base64: Evidence,
    /// The key that was decoded last.
    pub(super) key: Vec<u8>,
    /// The value that was decoded last.
    pub(super) value: Vec<u8>,
}

/// What the keys and values so far say about one encoding.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    /// All of them fit it, but so might words and numbers.
    Possible,
    /// All of them fit it, and one is unlikely to be anything else.
    Likely,
    /// One does not fit it.
    RuledOut,
}

impl Decoder {
    pub(super) fn new(encoding: Encoding) -> Self {
        let evidence = if encoding == Encoding::Auto { Evidence::Possible } else { Evidence::RuledOut };
        Self { encoding, bare_hex: evidence, base64: evidence, key: Vec::new(), value: Vec::new() }
    }

    /// Sets `self.key`.
    pub(super) fn decode_key(&mut self, text: &str) -> Result<(), String> {
        decode(self.encoding, "key", text, &mut self.key)?;
        self.observe(text);
        match self.key.len() {
            1..=MAX_KEY_LEN => Ok(()),
            len => Err(format!("the key {} has {len} bytes, but must have 1 to {MAX_KEY_LEN}", Quoted(text))),
        }
    }

    /// Sets `self.value`.
    pub(super) fn decode_value(&mut self, text: &str) -> Result<(), String> {
        decode(self.encoding, "value", text, &mut self.value)?;
        self.observe(text);
        match self.value.len() {
            0..=MAX_VALUE_LEN => Ok(()),
            len => Err(format!("the value has {len} bytes, but the limit is {MAX_VALUE_LEN} (16 MiB)")),
        }
    }

    pub(super) fn decode_metadata(&self, text: &str) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        decode(self.encoding, "metadata", text, &mut bytes).map(|()| bytes)
    }

    /// Whether spaces around a string could be part of its bytes.
    pub(super) fn keeps_spaces(&self) -> bool {
        !self.encoding.is_binary()
    }

    /// How the empty value can be written in a CSV cell.
    pub(super) fn empty_value(&self) -> &'static str {
        match self.encoding {
            Encoding::Auto | Encoding::Hex => "0x",
            Encoding::Base64 | Encoding::Text => "\"\"",
        }
    }

    /// Set if everything that was read as text looks like bare hex, or like base64.
    pub(super) fn warning(&self) -> Option<String> {
        let (looks_like, flag) = match (self.bare_hex, self.base64) {
            (Evidence::Likely, _) => ("hex without 0x", "hex"),
            (_, Evidence::Likely) => ("base64", "base64"),
            _ => return None,
        };
        Some(format!(
            "the keys and values look like {looks_like}, but were read as text; to decode them, import into a new \
             store with --encoding {flag}; if they are text, --encoding text says so"
        ))
    }

    fn observe(&mut self, text: &str) {
        // What has a prefix is decoded as hex in any case. Random base64 starts with one now and then.
        if strip_hex_prefix(text).is_some() {
            return;
        }
        if self.bare_hex != Evidence::RuledOut {
            self.bare_hex.update(hex_evidence(text));
        }
        if self.base64 != Evidence::RuledOut {
            self.base64.update(base64_evidence(text));
        }
    }
}

impl Evidence {
    fn update(&mut self, next: Self) {
        if next != Self::Possible {
            *self = next;
        }
    }
}

fn hex_evidence(text: &str) -> Evidence {
    if !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Evidence::RuledOut;
    }
    // A decimal number has no letters, and a long one is not padded with zeros.
    let has_letter = text.bytes().any(|byte| byte.is_ascii_alphabetic());
    let is_padded = text.len() >= TELLING_LEN && text.starts_with('0');
    if text.len().is_multiple_of(2) && (has_letter || is_padded) { Evidence::Likely } else { Evidence::Possible }
}

fn base64_evidence(text: &str) -> Evidence {
    if decode_base64(text, &mut Vec::new()).is_err() {
        return Evidence::RuledOut;
    }
    let has_both_cases = text.contains(char::is_uppercase) && text.contains(char::is_lowercase);
    if text.ends_with('=') || (text.len() >= TELLING_LEN && has_both_cases) {
        Evidence::Likely
    } else {
        Evidence::Possible
    }
}

fn decode(encoding: Encoding, what: &str, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
    out.clear();
    // Spaces around hex or base64 cannot be data.
    let text = if encoding.is_binary() && !text.trim().is_empty() { text.trim() } else { text };
    let invalid = |name: &str, cause: String| format!("the {what} {} is not valid {name}: {cause}", Quoted(text));
    match (encoding, strip_hex_prefix(text)) {
        (Encoding::Auto, Some(digits)) => decode_hex_into(digits, out)
            .map_err(|cause| invalid("hex", cause + "; if the file is not in hex, pass --encoding")),
        (Encoding::Hex, digits) => decode_hex_into(digits.unwrap_or(text), out).map_err(|cause| invalid("hex", cause)),
        (Encoding::Base64, _) => {
            decode_base64(text, out).map_err(|cause| invalid("base64", base64_fault(text, &cause)))
        }
        (Encoding::Auto, None) if strip_hex_prefix(text.trim_start()).is_some() => {
            Err(format!("the {what} {} could be hex or text; remove the space before it", Quoted(text)))
        }
        (Encoding::Auto | Encoding::Text, _) => {
            out.extend_from_slice(text.as_bytes());
            Ok(())
        }
    }
}

fn decode_base64(text: &str, out: &mut Vec<u8>) -> Result<(), base64::DecodeError> {
    let alphabet = if text.contains(['-', '_']) { &URL_SAFE_BASE64 } else { &STANDARD_BASE64 };
    alphabet.decode_vec(text, out)
}

fn base64_fault(text: &str, error: &base64::DecodeError) -> String {
    match text.chars().find(|c| !c.is_ascii_alphanumeric() && !"+/-_=".contains(*c)) {
        Some(other) => format!("{other:?} is not a base64 character"),
        None if matches!(error, base64::DecodeError::InvalidByte(..)) => {
            "it has misplaced padding, or mixes the standard and the URL-safe alphabet".to_owned()
        }
        None => "it does not end as base64 does, so it may be cut short".to_owned(),
    }
}
