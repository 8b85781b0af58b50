//! The tool as an operator runs it, against real servers.

mod access;
mod changes;
mod deleting;
mod deployments;
mod findings;
mod habits;
mod manual;
mod no_module;
mod plans;
mod switching;
mod traces;
mod traffic;
mod verdicts;

use std::process::Command;

use approx_harness::Server;

const TOOL: &str = env!("CARGO_BIN_EXE_approx-evict");

/// What it printed, on both streams; as an error if it failed.
fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.env_remove("REDISCLI_AUTH").output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(matches!(output.status.code(), Some(0..=2)), "{}: {text}", output.status);
    if output.status.success() { Ok(text) } else { Err(text) }
}

fn tool(arguments: &str) -> Result<String, String> {
    outcome(Command::new(TOOL).args(shlex::split(arguments).unwrap()))
}

fn json(arguments: &str) -> serde_json::Value {
    serde_json::from_str(&tool(&format!("{arguments} --json")).unwrap()).unwrap()
}

/// Runs each command that a check printed.
fn follow_remedies(printed: &str) {
    let commands: Vec<_> =
        printed.lines().filter_map(|line| line.trim().strip_prefix("approx-evict ")).collect();
    assert!(!commands.is_empty(), "{printed}");
    commands.iter().for_each(|command| drop(tool(command).unwrap()));
}

fn url(server: &Server) -> String {
    match server.port {
        0 => format!("unix://{}", server.path("socket").display()),
        port => format!("redis://127.0.0.1:{port}"),
    }
}

#[track_caller]
fn assert_has(text: &str, wanted: &[&str]) {
    wanted
        .iter()
        .for_each(|wanted| assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}"));
}
