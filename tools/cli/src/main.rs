//! The tool has three jobs, each in a folder: `connection`, `commands` and `output`.

mod command_line;
mod commands;
mod connection;
mod output;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use approx_sim::commands as sim;
use clap::CommandFactory;
use command_line::{Cli, Command};
use commands::backup::restore;
use commands::change::{Mode, apply};
use commands::switch::{disable, enable};
use commands::{check, evict, report};
use connection::access::Access;
use connection::deployment::Deployment;
use output::Output;

/// The words that follow the server.
fn own_words(access: &mut Access, words: Vec<OsString>) -> Vec<Vec<u8>> {
    access.target.take_word().into_iter().chain(words).map(OsString::into_vec).collect()
}

fn run(command: Command, output: &mut Output) -> Result<()> {
    match command {
        Command::Report { access, options } => {
            report::run(&mut Deployment::find(&access)?, &options, output)
        }
        Command::Enable { access, choices, apply } => {
            enable::run(&mut Deployment::find(&access)?, &choices, apply, output)
        }
        Command::Disable { access, policy, apply } => {
            disable::run(&mut Deployment::find(&access)?, policy, apply, output)
        }
        Command::Check { access, scan_keys } => {
            check::run(&mut Deployment::find(&access)?, scan_keys, output)
        }
        Command::Apply { mut access, change, dry_run, no_save } => {
            let mode = match (dry_run, no_save) {
                (true, _) => Mode::Preview,
                (false, true) => Mode::Change,
                (false, false) => Mode::ChangeAndSave,
            };
            let words = own_words(&mut access, change);
            apply::run(&access, &words, mode, output)
        }
        Command::Evict { mut access, goal, options } => {
            let words = own_words(&mut access, goal);
            evict::run(&access, &words, &options, output)
        }
        Command::Restore { mut access, file, apply } => {
            let mut words = access.target.take_word().into_iter().chain(file);
            let (Some(file), None) = (words.next(), words.next()) else {
                bail!("restore takes a server and one file");
            };
            restore::run(&access, Path::new(&file), apply, output)
        }
        Command::Simulate { workload, places } => {
            output.show_results(&sim::simulate(&workload, &places)?)
        }
        Command::Replay { args, places } => output.show_results(&sim::replay(args, &places)?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "approx-evict", &mut script);
            let script = String::from_utf8(script)?;
            output.set("script", script.as_str());
            output.say(script.trim_end())
        }
        Command::Man { directory } => {
            output.set("folder", directory.to_string_lossy());
            std::fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
                .with_context(|| format!("cannot write to {}", directory.display()))
        }
    }
}

fn main() -> ExitCode {
    let Cli { command, json, .. } = match command_line::parse() {
        Ok(cli) => cli,
        Err(refusal) => {
            let mut output = Output::new(std::env::args_os().any(|word| word == "--json"));
            output.set(
                "error",
                refusal.lines().next().map(|line| line.trim_start_matches("error: ")),
            );
            let _ = output.finish(Ok(()));
            eprint!("{refusal}");
            return ExitCode::from(2);
        }
    };
    let mut output = Output::new(json);
    let outcome = run(command, &mut output);
    sim::exit_code(output.finish(outcome))
}
