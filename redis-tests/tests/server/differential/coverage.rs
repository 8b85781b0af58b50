//! How far each command has got, so that the test cannot pass by sending nonsense.

use std::collections::BTreeMap;

use super::catalog::Command;
use super::wire::Reply;

/// How the errors for arguments that a command cannot parse begin, after `ERR`.
const SYNTAX_ERRORS: &[&str] =
    &["syntax error", "wrong number of", "unknown subcommand", "value is not", "invalid"];

/// Of an episode whose replies were compared.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Malformed,
    /// For the state of its key or of the server.
    Refused,
    Succeeded,
}

impl Progress {
    pub fn of(replies: &[Reply]) -> Self {
        let errors: Vec<_> = replies.iter().flat_map(Reply::errors).collect();
        let is_syntax = |error: &&str| {
            let text = error.trim_start_matches("ERR ").to_lowercase();
            SYNTAX_ERRORS.iter().any(|start| text.starts_with(start))
        };
        if errors.iter().any(is_syntax) {
            return Self::Malformed;
        }
        if errors.is_empty() { Self::Succeeded } else { Self::Refused }
    }
}

/// The best that each command has done, when it was sent directly.
#[derive(Default)]
pub struct Coverage(BTreeMap<String, Progress>);

impl Coverage {
    pub fn note(&mut self, command: &Command, progress: Progress) {
        let best = self.0.entry(command.name.clone()).or_insert(progress);
        *best = progress.max(*best);
    }

    pub fn check(&self, commands: &[Command]) {
        let missed = self.short_of(Progress::Malformed, commands.iter());
        assert!(missed.is_empty(), "never compared: {missed:?}");
        let malformed = self.short_of(Progress::Refused, commands.iter());
        assert!(malformed.len() <= commands.len() / 20, "always malformed: {malformed:?}");
        let with_keys = commands.iter().filter(|command| command.has_keys);
        let failed = self.short_of(Progress::Succeeded, with_keys.clone());
        assert!(failed.len() <= with_keys.count() / 10, "never succeeded: {failed:?}");
        println!("{} commands; malformed: {malformed:?}; failed: {failed:?}", commands.len());
    }

    fn short_of<'a>(
        &self,
        progress: Progress,
        commands: impl Iterator<Item = &'a Command>,
    ) -> Vec<&'a str> {
        let names = commands.map(|command| command.name.as_str());
        names.filter(|name| self.0.get(*name).is_none_or(|best| *best < progress)).collect()
    }
}
