//! The digest and the choice of hash function, with their text forms.

use core::fmt;
use core::str::FromStr;

/// The 32 bytes that commit to a store's parameters, state and history. Its text form is `0x` and lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("0x")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<[u8; 32]> for Digest {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl FromStr for Digest {
    type Err = ParseError;

    /// Reads 64 hex digits in either case, with or without `0x`.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        const ERROR: ParseError = ParseError("a digest is 64 hex digits, after an optional 0x");
        let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text).as_bytes();
        if digits.len() != 64 {
            return Err(ERROR);
        }
        let mut bytes = [0; 32];
        for (at, &digit) in digits.iter().enumerate() {
            bytes[at / 2] = bytes[at / 2] << 4 | char::from(digit).to_digit(16).ok_or(ERROR)? as u8;
        }
        Ok(Self(bytes))
    }
}

/// The hash function of a store. Its text forms are `blake3` and `sha256`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HashFunction {
    /// BLAKE3 in keyed mode.
    Blake3,
    /// SHA-256.
    Sha256,
}

impl fmt::Display for HashFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Blake3 => "blake3",
            Self::Sha256 => "sha256",
        })
    }
}

impl FromStr for HashFunction {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let names = [("blake3", Self::Blake3), ("sha256", Self::Sha256), ("sha-256", Self::Sha256)];
        let found = names.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, function)| function).ok_or(ParseError("the hash function is blake3 or sha256"))
    }
}

/// Text that is not a [`Digest`], a [`HashFunction`] or a [`Preset`](crate::Preset).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError(pub(crate) &'static str);

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl core::error::Error for ParseError {}
