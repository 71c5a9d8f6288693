//! Subcommands, flags and environment variables, and what `--json` prints.

use super::pin::{self, Facts, Shape};
use crate::lab::*;
use serde_json::Value;

/// Runs `arguments`, which print a command's short help. Adds its facts, and returns its subcommands.
fn describe(command: &str, arguments: &[&str], facts: &mut Facts) -> Vec<String> {
    let output = talkplane().args(arguments).output().unwrap();
    let help = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).to_string();
    // A long flag's description begins on the next line.
    let help = help.replace("\n          ", "  ");
    let (mut section, mut subcommands, mut positionals) = ("", Vec::new(), 0);
    facts.insert(format!("{command}: exists"));
    for line in help.lines() {
        if let Some(usage) = line.strip_prefix("Usage: ") {
            let words = Vec::from_iter(usage.split(' '));
            let flags = words.iter().filter(|word| word.starts_with("--") && **word != "--");
            facts.extend(flags.map(|flag| format!("{command}: requires {flag}")));
            // A choice between flags reads `<--one <VALUE>|--other>`.
            let is_value = |at: usize| words[at].starts_with('<') && !words[at].starts_with("<--");
            let is_operand = |at: &usize| is_value(*at) && !words[at - 1].contains("--");
            let operands = (1..words.len()).filter(is_operand).enumerate();
            facts
                .extend(operands.map(|(at, _)| format!("{command}: requires argument {}", at + 1)));
        }
        let Some(entry) = line.strip_prefix("  ").map(str::trim_start) else {
            section = line;
            continue;
        };
        let (syntax, description) = entry.split_once("  ").unwrap_or((entry, ""));
        let name = match section {
            "Commands:" => {
                subcommands.extend((syntax != "help").then(|| syntax.to_string()));
                continue;
            }
            "Arguments:" => {
                positionals += 1;
                format!("{command} argument {positionals}")
            }
            _ => match syntax.split([' ', ',']).find(|word| word.starts_with("--")) {
                Some(flag) => format!("{command} {flag}"),
                None => continue,
            },
        };
        facts.extend(traits(syntax, description).iter().map(|fact| format!("{name}: {fact}")));
    }
    subcommands
}

/// What the line of help says about one flag or argument.
fn traits(syntax: &str, description: &str) -> Vec<String> {
    let note = |label: &str| Some(description.rsplit_once(label)?.1.split(']').next()?.to_string());
    let takes = if syntax.contains(['<', '[']) { "takes a value" } else { "takes no value" };
    let mut traits = vec![takes.to_string()];
    traits.extend(syntax.ends_with("...").then(|| "may be repeated".into()));
    traits.extend(syntax.split_once(", --").map(|(short, _)| format!("is also {short}")));
    traits.extend(
        note("[env: ").map(|name| format!("is read from {}", name.split('=').next().unwrap())),
    );
    let values = note("[possible values: ").unwrap_or_default();
    traits.extend(values.split_terminator(", ").map(|value| format!("may be {value}")));
    // A default of several words is prose, and may be reworded.
    let default = note("[default: ").filter(|default| !default.contains(' '));
    traits.extend(default.map(|default| format!("defaults to {default}")));
    traits
}

#[test]
fn every_command_and_flag_of_the_release_is_taken() {
    pin::choose_binary();
    let (mut facts, mut waiting) = (Facts::new(), vec!["talkplane".to_string()]);
    while let Some(command) = waiting.pop() {
        let arguments = Vec::from_iter(command.split(' ').skip(1).chain(["-h"]));
        let subcommands = describe(&command, &arguments, &mut facts);
        waiting.extend(subcommands.iter().map(|name| format!("{command} {name}")));
    }
    let client =
        |line| ["client", "--user", "sip:a@b", "--password", "p", "--do", line].map(String::from);
    let mut describe_line = |command: &str, line: &str| {
        let arguments = client("").map(|word| if word.is_empty() { line.into() } else { word });
        describe(command, &arguments.each_ref().map(|word| &**word), &mut facts)
    };
    for name in describe_line("talkplane client --do", "help") {
        describe_line(&format!("talkplane client --do {name}"), &format!("{name} -h"));
    }
    pin::keeps_facts("commands.txt", || facts.clone());
}

/// The shape of each line of JSON that a command has printed. Which drops it counts is a matter of chance.
fn shape_of_output(name: &str, output: &str) -> Facts {
    let lines =
        Vec::from_iter(output.lines().map(|line| serde_json::from_str::<Value>(line).expect(line)));
    let mut facts = Shape::of(lines.iter().map(|line| (name, line)));
    facts.retain(|fact| !fact.contains(".drops."));
    facts
}

/// Most of `ctl` prints the API's answer as it is. These put their own together.
#[test]
fn ctl_prints_every_key_of_the_release() {
    pin::choose_binary();
    let (lab, [mut alice, bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice.is_heard_by(&[&bob]);
    let commands =
        ["status", "top --seconds 1", "users list", "calls list", "audit", "backup copy.db"];
    lab.api().ok("POST users", serde_json::json!({"id": id("zoe")}));
    pin::keeps_facts("ctl.txt", || {
        _ = std::fs::remove_file(lab.path("copy.db"));
        let shape = |command: &&str| {
            let name = command.split(' ').next().unwrap();
            shape_of_output(name, &run(&mut lab.ctl(&format!("--json {command}"))))
        };
        let mut facts = Facts::from_iter(commands.iter().flat_map(shape));
        facts.retain(|fact| !fact.contains(".grant_us"));
        facts
    });
}

/// Checks the keys and types of a benchmark's JSON. The tests that run each benchmark call this.
#[track_caller]
pub fn benchmark_keeps_its_keys(name: &str, output: &str) {
    let (fixture, mut facts) = (format!("bench-{name}.txt"), shape_of_output(name, output));
    // Words name the machine or the run.
    facts.retain(|fact| !fact.contains(": may be ") && !fact.ends_with(": is a text"));
    pin::record(&fixture, || facts.iter().map(|fact| format!("{fact}\n")).collect());
    // A figure that could not be measured this time is null, and so has no type.
    let is_type = |fact: &String| !fact.ends_with(": is always there");
    let typed = pin::subjects(&facts.iter().filter(|fact| is_type(fact)).cloned().collect());
    let is_null = |fact: &String| is_type(fact) && !typed.contains(fact.split(':').next().unwrap());
    let released = pin::facts(&fixture);
    let lost = Vec::from_iter(released.difference(&facts).filter(|fact| !is_null(fact)));
    assert!(lost.is_empty(), "this breaks the release's {fixture}: {lost:#?}");
}
