//! Finds and describes faults in the syntax of a JSON file.

use colestore_text::Quoted;

/// Published files nest under ten deep.
pub(super) const MAX_DEPTH: usize = 64;

/// Where the text first nests too deep. `serde_json` has no limit for the values that it passes over.
pub(super) fn too_deep(file: &str) -> Option<usize> {
    let mut depth = 0_usize;
    let mut in_string = false;
    let mut escaped = false;
    file.bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

/// Quotes the text where parsing stopped, and recognises what people commonly leave in JSON.
pub(super) fn describe_syntax(file: &str, error: &serde_json::Error) -> String {
    let line_start: usize = file.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let (before, rest) = file.split_at(file.floor_char_boundary(line_start + error.column().saturating_sub(1)));
    let cause = match rest.as_bytes() {
        [b'}' | b']', ..] if before.trim_end().ends_with(',') => {
            "JSON allows no comma before it; remove that".to_owned()
        }
        [b'/' | b'#', ..] => "JSON has no comments; remove it".to_owned(),
        [b'`', ..] => "remove the Markdown fence".to_owned(),
        _ if before.trim().is_empty() => "the file must start with `{`; remove what stands before that".to_owned(),
        _ => error.to_string(),
    };
    format!("line {}: not valid JSON at {}: {cause}", error.line(), Quoted(rest.lines().next().unwrap_or_default()))
}
