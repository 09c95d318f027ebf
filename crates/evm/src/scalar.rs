//! Hex and numbers as Ethereum's files write them. An error is a cause; the caller says where.

use revm::primitives::{Bytes, FixedBytes, U256};

use colestore_text::{Quoted, decode_hex, strip_hex_prefix};

fn hex_digits(text: &str) -> &str {
    strip_hex_prefix(text).unwrap_or(text)
}

/// Hex bytes, with or without `0x`.
pub fn bytes(text: &str) -> Result<Bytes, String> {
    decode_hex(hex_digits(text)).map(Bytes::from)
}

/// Exactly `N` hex bytes.
pub fn fixed<const N: usize>(text: &str) -> Result<FixedBytes<N>, String> {
    match hex_digits(text) {
        digits if digits.len() == 2 * N => decode_hex(digits).map(|bytes| FixedBytes::from_slice(&bytes)),
        digits if digits.contains(|c: char| !c.is_ascii_hexdigit()) => {
            Err(format!("{}, but must be {} hex digits", not_hex(text), 2 * N))
        }
        digits => Err(format!("{} has {} characters, but must be {} hex digits", Quoted(text), digits.len(), 2 * N)),
    }
}

/// Up to 32 bytes of hex, with or without `0x`, padded on the left.
pub fn word(text: &str) -> Result<U256, String> {
    match hex_digits(text) {
        digits if digits.len() > 64 => Err(format!("{} is longer than 32 bytes", Quoted(text))),
        digits => {
            fixed(&format!("0x{digits:0>64}")).map(|bytes: FixedBytes<32>| bytes.into()).map_err(|_| not_hex(text))
        }
    }
}

fn not_hex(text: &str) -> String {
    format!("{} is not hex", Quoted(text))
}

/// A whole number, in decimal or `0x` hex.
pub fn number<T: TryFrom<U256>>(text: &str) -> Result<T, String> {
    let (digits, radix) = strip_hex_prefix(text).map_or((text, 10), |digits| (digits, 16));
    let shown = Quoted(text);
    if !text.is_empty() && digits.chars().all(|digit| digit.is_digit(radix)) {
        let value = U256::from_str_radix(digits.trim_start_matches('0'), radix.into()).ok();
        value
            .and_then(|value| value.try_into().ok())
            .ok_or_else(|| format!("{shown} is too large: the limit is {} bits", 8 * size_of::<T>()))
    } else if radix == 16 {
        Err(not_hex(text))
    } else {
        Err(format!(
            "{shown} is not a plain whole number; write all its digits, in decimal or after 0x, with no sign, \
             separator, decimals or exponent"
        ))
    }
}
