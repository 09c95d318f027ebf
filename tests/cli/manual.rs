//! Runs the `console` blocks of the manual, each page as one shell session.
//!
//! A line that starts with `$ ` is a command, and the lines after it are its stdout and stderr. There, `...` stands for
//! any text, and alone for any lines. A command must succeed unless the next is `echo $?`.

use std::path::Path;

use crate::sandbox::{BINARY, Sandbox};

const END: &str = "<end of output> ";

struct Step<'a> {
    command: &'a str,
    expected: Vec<&'a str>,
}

fn steps(page: &str) -> Vec<Step<'_>> {
    let mut steps: Vec<Step<'_>> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.lines().take_while(|line| *line != "```") {
            match line.strip_prefix("$ ") {
                Some(command) => steps.push(Step { command, expected: Vec::new() }),
                None => steps.last_mut().expect("output before any command").expected.push(line),
            }
        }
    }
    steps
}

fn line_matches(expected: &str, actual: &str) -> bool {
    let Some((start, rest)) = expected.split_once("...") else { return expected == actual };
    actual
        .strip_prefix(start)
        .is_some_and(|tail| (0..=tail.len()).filter_map(|at| tail.get(at..)).any(|end| line_matches(rest, end)))
}

fn lines_match(expected: &[&str], actual: &[&str]) -> bool {
    match (expected, actual) {
        ([], []) => true,
        (["...", rest @ ..], _) => (0..=actual.len()).any(|at| lines_match(rest, &actual[at..])),
        ([first, rest @ ..], [line, others @ ..]) if line_matches(first, line) => lines_match(rest, others),
        // Notes about fallbacks depend on the machine.
        (_, [line, others @ ..]) => line.starts_with("note: ") && lines_match(expected, others),
        _ => false,
    }
}

fn run_page(name: &str) {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(repository.join(name)).unwrap();
    let steps = steps(&page);
    assert!(!steps.is_empty(), "{name} has no console block");
    let mut script = "exec 2>&1; set -o pipefail; PATH=$(dirname \"$0\"):$PATH\n".to_owned();
    for Step { command, .. } in &steps {
        script += &format!("{command}\ncode=$?; echo \"{END}$code\"; (exit $code)\n");
    }
    let sandbox = Sandbox::new();
    sandbox.link("examples", &repository.join("examples"));
    let output = String::from_utf8(sandbox.shell(&script).output().unwrap().stdout).unwrap();

    let mut rest = output.as_str();
    for (number, Step { command, expected }) in steps.iter().enumerate() {
        let (actual, after) = rest.split_once(END).unwrap_or_else(|| panic!("{BINARY} stopped at `{command}`: {rest}"));
        let code;
        (code, rest) = after.split_once('\n').unwrap();
        assert!(lines_match(expected, &actual.lines().collect::<Vec<_>>()), "{name}: `{command}` printed:\n{actual}");
        let shows_code = steps.get(number + 1).is_some_and(|next| next.command == "echo $?");
        assert!(code == "0" || shows_code, "{name}: `{command}` exited with {code}");
    }
}

#[test]
fn the_readmes_tour_runs() {
    run_page("README.md");
}

#[test]
fn the_command_line_page_runs() {
    run_page("docs/cli.md");
}

#[test]
fn different_output_does_not_match() {
    assert!(lines_match(&["a ... c", "...", "z"], &["a b c", "x", "y", "z"]));
    assert!(!lines_match(&["a ... c"], &["a b d"]));
    assert!(!lines_match(&["a"], &["a", "b"]));
    assert!(!lines_match(&["...", "z"], &["z", "y"]));
}
