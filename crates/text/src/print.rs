//! Prints bytes and untrusted text so that they stay data: no control character reaches a terminal or a log.

use std::fmt::{self, Display, Formatter, Write};

use crate::hex::strip_hex_prefix;

/// Bytes as lower-case `0x` hex.
pub struct Hex<'a>(pub &'a [u8]);

impl Display for Hex<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("0x")?;
        self.0.chunks(4096).try_for_each(|chunk| f.write_str(&const_hex::encode(chunk)))
    }
}

/// Bytes as text if they are visible UTF-8 that would be read back as the same bytes; otherwise as hex.
pub struct Printable<'a>(pub &'a [u8]);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let plain = |text: &&str| {
            !text.is_empty() && text.trim() == *text && strip_hex_prefix(text).is_none() && text.chars().all(is_visible)
        };
        match std::str::from_utf8(self.0).ok().filter(plain) {
            Some(text) => f.write_str(text),
            None => Hex(self.0).fmt(f),
        }
    }
}

/// Text with line breaks, control characters and invisible characters escaped.
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| if is_visible(c) { f.write_char(c) } else { c.escape_default().fmt(f) })
    }
}

/// Compact JSON, with the invisible characters that JSON itself allows in strings escaped too.
pub struct EscapedJson<'a>(pub &'a str);

impl Display for EscapedJson<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut written = 0;
        for (at, invisible) in self.0.match_indices(|c| !is_visible(c)) {
            f.write_str(&self.0[written..at])?;
            invisible.encode_utf16().try_for_each(|unit| write!(f, "\\u{unit:04x}"))?;
            written = at + invisible.len();
        }
        f.write_str(&self.0[written..])
    }
}

/// A piece of input for a message: in quotes, escaped, and cut short if it is long.
pub struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(72) {
            Some((end, _)) => write!(f, "\"{}...\"", Escaped(&self.0[..end])),
            None => write!(f, "\"{}\"", Escaped(self.0)),
        }
    }
}

/// A number of bytes for people, such as `1.5 MiB`.
pub struct Size(pub u64);

impl Display for Size {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let unit = 1u64 << (10 * power);
        let name = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
        let decimals = usize::from(!self.0.is_multiple_of(unit));
        write!(f, "{:.decimals$} {name}", self.0 as f64 / unit as f64)
    }
}

fn is_visible(c: char) -> bool {
    // The standard library knows which characters are printable, but tells only through its escapes. It also escapes
    // combining marks, unless they follow another character.
    match c {
        ' '..='~' => true,
        _ => !c.is_ascii() && String::from_iter(['a', c]).escape_debug().count() == 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_visible_text_is_shown_as_text() {
        for text in ["alice", "two words", "café", "e\u{301}", "日本"] {
            assert_eq!(Printable(text.as_bytes()).to_string(), text);
        }
        for text in ["", " a", "0x41", "a\nb", "\x1b[2J", "\u{9b}2J", "a\u{202e}b", "a\u{2028}b", "a\x7f"] {
            assert_eq!(Printable(text.as_bytes()).to_string(), Hex(text.as_bytes()).to_string());
        }
        assert_eq!(Escaped("é\x1b[2J\n").to_string(), "é\\u{1b}[2J\\n");
    }

    #[test]
    fn escaped_json_has_the_same_value() {
        let text = "é\u{9b}2J\x7f\u{202e}\u{e0041}\\";
        let escaped = EscapedJson(&serde_json::to_string(text).unwrap()).to_string();
        assert_eq!(escaped, r#""é\u009b2J\u007f\u202e\udb40\udc41\\""#);
        assert_eq!(serde_json::from_str::<String>(&escaped).unwrap(), text);
    }
}
