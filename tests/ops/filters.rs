//! The system call filters of the seccomp profile and of the systemd unit, compiled so that the kernel can load them.

use std::collections::BTreeSet;

use seccompiler::BpfProgram;
use serde_json::{Value, json};

use crate::process;
use crate::support::{self, succeeds, text};
use crate::tasks::Confinement;

const EPERM: u64 = 1;

/// Allows a call if it is named, and its arguments meet all conditions.
#[derive(Clone)]
struct Rule {
    name: String,
    conditions: Vec<Value>,
}

#[derive(Clone)]
pub struct Filter {
    rules: Vec<Rule>,
    /// The error for all other calls.
    pub errno: u64,
}

impl Filter {
    pub fn of_the_profile() -> Self {
        let profile = support::json("deploy/seccomp.json");
        assert_eq!(profile["defaultAction"], "SCMP_ACT_ERRNO");
        let mut rules = Vec::new();
        for group in profile["syscalls"].as_array().unwrap() {
            assert_eq!(group["action"], "SCMP_ACT_ALLOW");
            let conditions: Vec<_> = group["args"].as_array().into_iter().flatten().map(condition).collect();
            let rule = |name: &Value| Rule { name: name.as_str().unwrap().to_owned(), conditions: conditions.clone() };
            rules.extend(group["names"].as_array().unwrap().iter().map(rule));
        }
        Self { rules, errno: profile["defaultErrnoRet"].as_u64().unwrap() }
    }

    /// `SystemCallFilter` and `RestrictAddressFamilies`.
    pub fn of_the_unit() -> Self {
        let unit = text("deploy/colestore.service");
        let settings = |prefix| unit.lines().filter_map(move |line| line.strip_prefix::<&str>(prefix));
        assert!(settings("SystemCallErrorNumber=").eq(["EPERM"]));
        let mut names = BTreeSet::new();
        for filter in settings("SystemCallFilter=") {
            let calls = filter.trim_start_matches('~').split(' ').flat_map(expand).collect();
            names = if filter.starts_with('~') { &names - &calls } else { &names | &calls };
        }
        assert!(names.remove("socket"));
        let families = settings("RestrictAddressFamilies=").flat_map(|list| list.split(' ')).map(socket_rule);
        let rules = names.into_iter().map(|name| Rule { name, conditions: Vec::new() });
        Self { rules: rules.chain(families).collect(), errno: EPERM }
    }

    pub fn names(&self) -> BTreeSet<String> {
        self.rules.iter().map(|rule| rule.name.clone()).collect()
    }

    pub fn without(mut self, name: &str) -> Self {
        self.rules.retain(|rule| rule.name != name);
        self
    }

    /// Like a container runtime and systemd, this passes over the names that the architecture lacks.
    pub fn compile(&self) -> Program {
        let exists = |rule: &&Rule| compile(&[rule], self.errno).is_ok();
        Program(compile(&self.rules.iter().filter(exists).collect::<Vec<_>>(), self.errno).unwrap())
    }
}

fn condition(argument: &Value) -> Value {
    let (operator, value) = match argument["op"].as_str().unwrap() {
        "SCMP_CMP_EQ" => (json!("eq"), &argument["value"]),
        "SCMP_CMP_MASKED_EQ" => (json!({"masked_eq": argument["value"]}), &argument["valueTwo"]),
        other => panic!("{other} is not translated here"),
    };
    json!({"index": argument["index"], "type": "qword", "op": operator, "val": value})
}

fn socket_rule(family: &str) -> Rule {
    let numbers = json!({"AF_UNIX": 1, "AF_INET": 2, "AF_INET6": 10});
    let argument = json!({"index": 0, "op": "SCMP_CMP_EQ", "value": numbers[family].as_u64().unwrap()});
    Rule { name: "socket".to_owned(), conditions: vec![condition(&argument)] }
}

/// The system calls that a name or an `@set` of systemd stands for.
fn expand(name: &str) -> BTreeSet<String> {
    if !name.starts_with('@') {
        return [name.to_owned()].into();
    }
    let listing = succeeds(process::command("systemd-analyze").args(["syscall-filter", name]));
    let members = listing.lines().filter(|line| line.starts_with(' ')).map(str::trim);
    members.filter(|member| !member.starts_with('#')).flat_map(expand).collect()
}

fn compile(rules: &[&Rule], errno: u64) -> Result<BpfProgram, seccompiler::Error> {
    let encode = |rule: &&Rule| match &rule.conditions[..] {
        [] => json!({"syscall": rule.name}),
        conditions => json!({"syscall": rule.name, "args": conditions}),
    };
    let rules: Vec<_> = rules.iter().map(encode).collect();
    let source = json!({"only": {"mismatch_action": {"errno": errno}, "match_action": "allow", "filter": rules}});
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    Ok(seccompiler::compile_from_json(source.to_string().as_bytes(), architecture)?.remove("only").unwrap())
}

pub struct Program(BpfProgram);

impl Confinement for Program {
    /// The filter covers one new thread and the processes that it starts, and no other test.
    fn start<T: Send>(&self, start: impl FnOnce() -> T + Send) -> T {
        let confined = || {
            seccompiler::apply_filter(&self.0).unwrap();
            start()
        };
        std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
    }
}
