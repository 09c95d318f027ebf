//! Reads hex digits, and the prefixes that mark them.

/// What follows `0x`, `0X` or PostgreSQL's `\x` (which its text format doubles to `\\x`).
pub fn strip_hex_prefix(text: &str) -> Option<&str> {
    ["0x", "0X", "\\x", "\\\\x"].into_iter().find_map(|prefix| text.strip_prefix(prefix))
}

/// Decodes hex digits in either case, without a prefix.
pub fn decode_hex(digits: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    decode_hex_into(digits, &mut bytes).map(|()| bytes)
}

/// Like [`decode_hex`], but appends to `out`.
pub fn decode_hex_into(digits: &str, out: &mut Vec<u8>) -> Result<(), String> {
    let start = out.len();
    out.resize(start + digits.len() / 2, 0);
    const_hex::decode_to_slice(digits, &mut out[start..]).map_err(|_| {
        match digits.chars().find(|digit| !digit.is_ascii_hexdigit()) {
            Some(other) => format!("{other:?} is not a hex digit"),
            None => format!("it has an odd number of hex digits ({}), and each byte needs two", digits.len()),
        }
    })
}
