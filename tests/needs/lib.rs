//! `#[needs("promtool", "data/genesis")]` above `#[test]` makes the test show as ignored where one of those is missing.
//!
//! Rust's test harness can ignore a test only at compile time, so `build.rs` looks for each need. It also has the list
//! of their names. With `CI=true` nothing is ignored but for the need `root`, so a test that lacks something fails.

#![forbid(unsafe_code)]

use proc_macro::{TokenStream, TokenTree};

/// Each need's name, and the reason to ignore its tests if there is one.
const NEEDS: &[(&str, Option<&str>)] = include!(concat!(env!("OUT_DIR"), "/needs.rs"));

/// Ignores the test below it, with the reason, unless all that it names is there.
#[proc_macro_attribute]
pub fn needs(names: TokenStream, test: TokenStream) -> TokenStream {
    let mut reasons = Vec::new();
    for token in names.into_iter().filter(|token| !matches!(token, TokenTree::Punct(_))) {
        let quoted = token.to_string();
        let need = NEEDS.iter().find(|(name, _)| *name == quoted.trim_matches('"'));
        let (_, reason) = need.unwrap_or_else(|| panic!("{quoted} is not listed in tests/needs/build.rs"));
        reasons.extend(*reason);
    }
    if reasons.is_empty() {
        return test;
    }
    let mut ignored: TokenStream = format!("#[ignore = {:?}]", reasons.join("; ")).parse().expect("an attribute");
    ignored.extend(test);
    ignored
}
