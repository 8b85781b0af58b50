//! The command handlers. Each returns a reply, or an error with its code in front.

mod admin;
mod advice;
mod docs;
pub mod info;
mod inspect;
mod named;
mod outcome;
mod scans;

use crate::redis::api::guard::{self, Site};
use crate::redis::api::{Ctx, Reply, StrRef};
use crate::redis::module::Module;
use crate::syntax::after_names;

pub fn register(ctx: Ctx<'_>) -> Result<(), String> {
    docs::COMMANDS.iter().try_for_each(|command| command.register(ctx))
}

pub fn run(ctx: Ctx<'_>, args: &[StrRef<'_>]) -> Option<Reply> {
    Site::Command.pass();
    let words: Vec<_> = args.iter().map(|arg| arg.bytes()).collect();
    let (command, words) = words.split_first()?;
    let command = command.to_ascii_lowercase();
    if command == b"approx.help" {
        return Some(docs::help());
    }
    let outcome = Module::enter(ctx, |module| match command.as_slice() {
        b"approx.evict" => match after_names(words) {
            Some(words) => named::evict(ctx, module, words),
            None => scans::evict(ctx, module, words),
        },
        b"approx.cutoff" => scans::cutoff(ctx, module, words),
        b"approx.size" => match after_names(words) {
            Some(words) => named::size(ctx, module, words),
            None => scans::size(ctx, module, words),
        },
        b"approx.curve" => advice::curve(ctx, module, words),
        b"approx.families" => advice::families(ctx, module, words),
        b"approx.inspect" => inspect::inspect(ctx, module, words[0]),
        b"approx.budget" => admin::budget(ctx, module, words),
        b"approx.protect" => admin::protect(ctx, words),
        b"approx.unsaved" => admin::unsaved(ctx, module),
        b"approx.makeroom" => Err("ERR APPROX.MAKEROOM is internal".into()),
        _ => Err("ERR the APPROX commands cannot be renamed".into()),
    });
    // An edit holds from the next command on, even within one pipeline.
    Module::enter(ctx, |_| ());
    outcome.map_or_else(
        || Some(internal_error()),
        |outcome| outcome.unwrap_or_else(|error| Some(Reply::Error(error))),
    )
}

pub fn internal_error() -> Reply {
    Reply::Error(match guard::halt_cause() {
        Some(cause) => {
            format!("ERR approx has stopped after an internal error; reload the module: {cause}")
        }
        None => "ERR approx is busy with the command that led to this one".into(),
    })
}
