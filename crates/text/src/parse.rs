//! Bytes, numbers and sizes as people write them. An error is a cause and a remedy; the caller says where.

use crate::hex::{decode_hex, strip_hex_prefix};
use crate::print::Quoted;

/// A key or value: hex bytes after a hex prefix, otherwise the text's own bytes, untouched.
pub fn parse_bytes(text: &str) -> Result<Vec<u8>, String> {
    strip_hex_prefix(text).map_or_else(|| Ok(text.into()), decode_hex)
}

/// A whole number in decimal or `0x` hex. Spaces around it are ignored.
pub fn parse_u64(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (digits, radix) = strip_hex_prefix(text).map_or((text, 10), |digits| (digits, 16));
    let shown = Quoted(text);
    if !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix)) {
        u64::from_str_radix(digits, radix).map_err(|_| format!("{shown} is above the limit of {}", u64::MAX))
    } else if text.starts_with(|first: char| first.is_ascii_digit()) && radix == 10 {
        Err(format!(
            "{shown} is not a plain whole number, and a spreadsheet may have reformatted or rounded it; \
             write all its digits, with no separator, decimals or exponent"
        ))
    } else {
        Err(format!("{shown} is not a whole number from 0 up, in decimal or 0x hex"))
    }
}

/// A number of bytes, such as `4096`, `256MiB`, `1.5G` or `500 MB`. `K`, `M`, `G` and `T` alone are powers of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let comma = if text.contains(',') { ", with no comma or thousands separator" } else { "" };
    let bad = || format!("{} is not a size; write it like 512MiB or 4GiB{comma}", Quoted(text));
    let unit = text.trim().trim_start_matches(|digit: char| digit.is_ascii_digit() || digit == '.');
    let number: f64 = text.trim().strip_suffix(unit).and_then(|number| number.parse().ok()).ok_or_else(bad)?;
    let scale = match unit.trim().to_ascii_lowercase().as_bytes() {
        [] | [b'b'] => 1.0,
        [prefix, rest @ ..] => {
            let power = b"kmgt".iter().position(|known| known == prefix).ok_or_else(bad)? as i32 + 1;
            match rest {
                b"" | b"i" | b"ib" => 1024f64.powi(power),
                b"b" => 1000f64.powi(power),
                _ => return Err(bad()),
            }
        }
    };
    Some(number * scale).filter(|bytes| *bytes < u64::MAX as f64).map(|bytes| bytes as u64).ok_or_else(bad)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_is_decoded_and_text_is_untouched() {
        for spelling in ["0x01ab", "0X01AB", "\\x01aB", "\\\\x01ab"] {
            assert_eq!(parse_bytes(spelling).unwrap(), [1, 0xab]);
        }
        assert_eq!(parse_bytes("0x").unwrap(), b"");
        assert_eq!(parse_bytes(" Alice ").unwrap(), b" Alice ");
        for bad in ["0x1", "0xzz", "0x01 ", "0x0x01", "0x0x"] {
            assert!(parse_bytes(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn numbers_and_sizes() {
        assert_eq!([" 16 ", "0x10", "016"].map(|text| parse_u64(text).unwrap()), [16; 3]);
        for bad in ["", "-1", "+1", "1.5", "2.06E+07", "1,000", "0x", "18446744073709551616"] {
            assert!(parse_u64(bad).is_err(), "{bad}");
        }
        let sizes = ["4096", "4k", "1.5 MiB", "2MB"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [4096, 4096, 3 << 19, 2_000_000]);
        for bad in ["", "MiB", "-1", "1X", "1 Mbit", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }
}
