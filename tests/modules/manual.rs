//! The files and names that the manual gives as "where in the code" exist.

use std::fs;
use std::path::Path;

use crate::rust_files;

/// The text between each pair of backticks, outside of code blocks.
fn code_spans(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2).flat_map(|prose| prose.split('`').skip(1).step_by(2))
}

fn has_word(text: &str, word: &str) -> bool {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|other| other == word)
}

#[test]
fn the_architecture_and_the_glossary_name_only_code_that_exists() {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let engine = repository.join("crates/engine/src");
    let dirs = [engine.clone(), repository.join("proof/src"), repository.join("runtime/src")];
    let sources: Vec<String> =
        dirs.iter().flat_map(|dir| rust_files(dir)).map(|file| fs::read_to_string(file).unwrap()).collect();

    let mut missing = Vec::new();
    for name in ["architecture.md", "glossary.md"] {
        let page = fs::read_to_string(repository.join("docs").join(name)).unwrap();
        for span in code_spans(&page) {
            let is_path = span.ends_with(".rs") || span.ends_with('/');
            let is_item = span.contains("::") || span.starts_with(char::is_uppercase);
            // A type and its member must meet in one file.
            let defines_item = |source: &String| span.split("::").all(|word| has_word(source, word));
            if is_path && !engine.join(span).exists() && !repository.join(span).exists()
                || is_item && !sources.iter().any(defines_item)
            {
                missing.push(format!("{name}: {span}"));
            }
        }
    }
    assert!(missing.is_empty(), "not in the code: {missing:#?}");
}
