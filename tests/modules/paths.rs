//! Finds what a Rust file takes from its crate's root. It reads tokens, so that it also sees inside macro calls.

use std::collections::BTreeMap;

use proc_macro2::{TokenStream, TokenTree};

fn tokens(source: &str) -> Vec<TokenTree> {
    source.parse::<TokenStream>().expect("the file is Rust").into_iter().collect()
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(ident) if ident == word)
}

fn is_sign(token: &TokenTree, sign: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == sign)
}

/// The tokens after `word::`, if that is how `tokens` starts.
fn after_segment<'a>(tokens: &'a [TokenTree], word: &str) -> Option<&'a [TokenTree]> {
    match tokens {
        [first, colon, _, rest @ ..] if is_word(first, word) && is_sign(colon, ':') => Some(rest),
        _ => None,
    }
}

/// The items of the crate's root that a file names. `depth` is 1 for a top-level module, 2 for its children, and so on.
pub fn root_names(source: &str, depth: usize) -> Vec<String> {
    let mut names = Vec::new();
    collect_root_names(&tokens(source), depth, &mut names);
    names
}

fn collect_root_names(tokens: &[TokenTree], depth: usize, names: &mut Vec<String>) {
    for (at, token) in tokens.iter().enumerate() {
        if let TokenTree::Group(group) = token {
            let is_module = at >= 2 && is_word(&tokens[at - 2], "mod");
            // Unit tests may use anything.
            if !(is_module && is_word(&tokens[at - 1], "tests")) {
                collect_root_names(&Vec::from_iter(group.stream()), depth + usize::from(is_module), names);
            }
        }
        let from_crate = after_segment(&tokens[at..], "crate");
        let from_supers = (0..depth).try_fold(&tokens[at..], |rest, _| after_segment(rest, "super"));
        match from_crate.or(from_supers) {
            Some([TokenTree::Ident(name), ..]) => names.push(name.to_string()),
            Some([TokenTree::Group(list), ..]) => {
                let list = Vec::from_iter(list.stream());
                let first_segments = list.split(|token| is_sign(token, ',')).filter_map(<[TokenTree]>::first);
                names.extend(first_segments.map(TokenTree::to_string));
            }
            _ => {}
        }
    }
}

/// Maps each name that `lib.rs` imports to the module or crate that it comes from.
pub fn reexports(source: &str) -> BTreeMap<String, String> {
    let mut origins = BTreeMap::new();
    collect_reexports(&tokens(source), &mut origins);
    origins
}

fn collect_reexports(tokens: &[TokenTree], origins: &mut BTreeMap<String, String>) {
    for (at, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Group(body) if at > 0 && is_sign(&tokens[at - 1], '!') => {
                collect_reexports(&Vec::from_iter(body.stream()), origins);
            }
            _ if is_word(token, "use") => {
                let path = tokens[at + 1..].split(|token| is_sign(token, ';')).next().unwrap();
                let path = after_segment(path, "self").or(after_segment(path, "crate")).unwrap_or(path);
                origins.extend(imported_names(path).into_iter().map(|name| (name, path[0].to_string())));
            }
            _ => {}
        }
    }
}

/// The names that the path of a `use` brings into scope.
fn imported_names(path: &[TokenTree]) -> Vec<String> {
    match path.last() {
        Some(TokenTree::Group(list)) => {
            Vec::from_iter(list.stream()).split(|token| is_sign(token, ',')).flat_map(imported_names).collect()
        }
        last => Vec::from_iter(last.map(TokenTree::to_string)),
    }
}
