//! Names the common mistakes behind a TOML error, for which the parser says only what it expected.
//!
//! No message quotes the line, since someone may have pasted a token into it.

use std::path::Path;

/// `"data\new"` is valid TOML, but its `\n` is a line break.
pub(super) fn warn_of_escapes(path: &Path) {
    if path.to_string_lossy().contains(char::is_control) {
        tracing::warn!(?path, "a path in the configuration has a control character; {BACKSLASH}");
    }
}

const BACKSLASH: &str =
    "a backslash in double quotes starts an escape; write a path with /, or put it in single quotes";

/// The likely cause and remedy of an error at `offset`, if the text is not valid TOML.
pub(super) fn explain(text: &str, offset: usize) -> Option<&'static str> {
    // Valid TOML with a wrong name or value has a message of its own.
    toml::from_str::<toml::Table>(text).err()?;
    let line_start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    likely_cause(text[line_start..].lines().next()?)
}

fn likely_cause(line: &str) -> Option<&'static str> {
    let (name, value) = line.split_once('=').unwrap_or((line, ""));
    let value = value.trim_ascii_start();
    // What stands outside any plain quotes, before a comment.
    let bare = value.split(['"', '\'', '#']).next().unwrap_or_default().trim_end_matches([' ', '\t', '\r']);
    let outside_quotes = |found: fn(char) -> bool| name.contains(found) || bare.contains(found);
    let ends_with_curly_quote = value.trim_end().ends_with(is_curly_quote);
    if outside_quotes(is_curly_quote) || ends_with_curly_quote {
        Some("the line has curly quotes, as word processors make them; TOML needs straight ones (\")")
    } else if outside_quotes(|c| c.is_whitespace() && !c.is_ascii()) {
        Some("the line has a non-breaking or other special space; retype it")
    } else if value.starts_with('"') && value.contains('\\') {
        Some(BACKSLASH)
    } else if has_thousands_separator(value) {
        Some("a number cannot have a thousands separator; write it like 1000 or 1_000")
    } else if bare.contains(',') && !bare.starts_with(['[', '{']) {
        Some("a comma is allowed only in a list such as [0, 1], or in quotes; a decimal mark is a point")
    } else if needs_quotes(bare) {
        Some("a value other than a number, true or false needs quotes, as in \"256MiB\"")
    } else if value.is_empty() && name.contains(':') {
        Some("a setting is written as name = value, without a colon")
    } else {
        None
    }
}

fn is_curly_quote(c: char) -> bool {
    matches!(c, '\u{2018}'..='\u{201f}' | '«' | '»')
}

/// Whether the value starts like `1,000`, `1 000` or `1'000`.
fn has_thousands_separator(value: &str) -> bool {
    let rest = value.trim_start_matches(|c: char| c.is_ascii_digit());
    let group = rest.strip_prefix([',', ' ', '\'']).unwrap_or_default();
    rest.len() < value.len() && group.bytes().take_while(u8::is_ascii_digit).count() == 3
}

fn needs_quotes(bare: &str) -> bool {
    let is_number = bare.replace('_', "").parse::<f64>().is_ok() || bare.starts_with("0x");
    !(bare.is_empty() || is_number || bare.starts_with(['[', '{']) || ["true", "false"].contains(&bare))
}
