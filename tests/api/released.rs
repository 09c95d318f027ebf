//! The released calls, fields and flags, which no compiler checks. Each line of the lists in `released/` must still hold.
//!
//! A release adds its new lines to the lists, and removes none.

use std::collections::BTreeSet;

use crate::process;

fn assert_kept(released: &str, present: &BTreeSet<String>) {
    let lost: Vec<_> = released.lines().filter(|line| !present.contains(*line)).collect();
    assert!(lost.is_empty(), "these were released: {lost:#?}");
    let unlisted: Vec<_> = present.iter().filter(|line| !released.lines().any(|other| other == *line)).collect();
    unlisted.iter().for_each(|line| println!("not released yet: {line}"));
}

/// A client's generated code depends on each field's name, number and type, and on each call's messages.
#[test]
fn the_protocol_keeps_its_calls_and_fields() {
    let mut scopes = Vec::new();
    let mut present = BTreeSet::new();
    for line in include_str!("../../proto/colestore/v1/store.proto").lines() {
        match line.split("//").next().unwrap().trim() {
            "}" => drop(scopes.pop()),
            line if line.ends_with('{') => scopes.push(line.split(' ').nth(1).unwrap()),
            line if line.ends_with(';') => drop(present.insert(format!("{}: {line}", scopes.join(".")))),
            _ => {}
        }
    }
    assert_kept(include_str!("released/protocol.txt"), &present);
}

#[cfg(all(feature = "cli", feature = "evm", feature = "server"))]
#[test]
fn each_command_keeps_its_flags() {
    let mut commands = vec![String::from("colestore")];
    let mut present = BTreeSet::new();
    while let Some(command) = commands.pop() {
        let mut help = process::command(env!("CARGO_BIN_EXE_colestore"));
        let help = String::from_utf8(help.args(command.split(' ').skip(1)).arg("-h").output().unwrap().stdout).unwrap();
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
        commands.extend(names.filter(|name| !["", "help"].contains(name)).map(|name| format!("{command} {name}")));
        let options = help.lines().map(str::trim).filter(|line| line.starts_with('-'));
        let flags = options.flat_map(|line| {
            line.split([' ', ',']).filter(|word| !word.is_empty()).take_while(|word| word.starts_with('-'))
        });
        present.extend(
            flags
                .filter(|flag| !["-h", "--help"].contains(flag) && !flag.ends_with([']', '.']))
                .map(|flag| format!("{command} {flag}")),
        );
        present.insert(command);
    }
    assert_kept(include_str!("released/flags.txt"), &present);
}
