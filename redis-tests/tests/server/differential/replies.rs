//! Takes out of an episode's replies what may rightly differ between two servers.

use super::catalog::Command;
use super::episode::{Episode, Route};
use super::wire::Reply;

/// How much of a command's result is the same on any two servers that hold the same keys.
#[derive(Clone, Copy, PartialEq)]
enum Certainty {
    Whole,
    AllButOrder,
    /// Its types and lengths.
    Shape,
    /// Whether it is an error.
    Success,
    Nothing,
}

/// The commands that are less certain than their tips in COMMAND INFO say, by the start of their
/// names.
#[rustfmt::skip]
const UNCERTAIN: &[(Certainty, &[&str])] = &[
    // They fail while a child is running, or show what other connections do.
    (Certainty::Nothing, &["save", "bgsave", "bgrewriteaof", "monitor"]),
    // On Valkey it fails if the replica is slow to confirm it.
    (Certainty::Nothing, &["cluster|setslot"]),
    // They show the module itself.
    (Certainty::Success, &["command", "module|list", "acl|cat", "hello"]),
    // They depend on the pages that are left, on a connection's or a node's id, or on the time.
    (Certainty::Success, &["dbsize", "cluster|countkeysinslot", "cluster|myid", "client|id",
        "client|kill", "role", "wait", "acl|log", "latency|reset"]),
    (Certainty::Success, &["acl|genpass", "lolwut"]),
    // How much one call finds depends on the server's hash seed.
    (Certainty::Success, &["hscan", "sscan", "zscan"]),
    // The levels of a vector set's graph are random, and sizes follow the allocator.
    (Certainty::Success, &["vinfo", "vlinks", "vrandmember", "memory|usage"]),
    // They show when a key expires or an entry was delivered.
    (Certainty::Shape, &["xinfo|stream"]),
    (Certainty::AllButOrder, &["pubsub|channels", "config|get", "client|trackinginfo"]),
];

/// The fields of CLIENT INFO that say what state a connection is in.
const CLIENT_STATE: &[&str] =
    &["name", "flags", "db", "sub", "psub", "ssub", "multi", "watch", "user", "redir", "resp"];

fn certainty(command: &Command) -> Certainty {
    for (certainty, names) in UNCERTAIN {
        if names.iter().any(|name| command.name.starts_with(name)) {
            return *certainty;
        }
    }
    if command.has_random_output {
        return if command.has_keys { Certainty::Shape } else { Certainty::Success };
    }
    if command.has_random_order { Certainty::AllButOrder } else { Certainty::Whole }
}

/// Whether the command leaves the same values on both servers, which SPOP does not.
pub fn has_certain_effect(command: &Command) -> bool {
    !(command.writes && command.has_random_output)
}

pub fn normalize(episode: &Episode<'_>, mut replies: Vec<Reply>) -> Vec<Reply> {
    // These tell of pages that have been evicted.
    replies.retain(|reply| reply.items().first().is_none_or(|kind| kind.text() != "invalidate"));
    let certainty = certainty(episode.command);
    if certainty == Certainty::Nothing {
        replies.truncate(episode.result_at);
    }
    if let Some(result) = replies.get_mut(episode.result_at) {
        match result {
            Reply::List(results) if episode.route == Route::Transaction => {
                results.iter_mut().for_each(|result| blur(result, certainty));
            }
            _ => blur(result, certainty),
        }
    }
    replies.iter_mut().for_each(hide_identity);
    replies
}

fn blur(reply: &mut Reply, certainty: Certainty) {
    match (certainty, &mut *reply) {
        (Certainty::Whole, _) | (_, Reply::Error(_)) => {}
        (Certainty::Success | Certainty::Nothing, _) => *reply = Reply::Nil,
        (_, Reply::List(items)) => {
            items.iter_mut().for_each(|item| blur(item, certainty));
            items.sort();
        }
        (Certainty::Shape, Reply::Text(text) | Reply::Number(text)) => text.clear(),
        _ => {}
    }
}

/// In the replies of CLIENT INFO and HELLO.
fn hide_identity(reply: &mut Reply) {
    if reply.field("proto") != &Reply::Nil {
        *reply = reply.field("proto").clone();
    }
    match reply {
        Reply::Text(text) if text.trim_start_matches("txt:").starts_with("id=") => {
            let is_state = |field: &&str| {
                field.split_once('=').is_some_and(|(name, _)| CLIENT_STATE.contains(&name))
            };
            *text = text.split_whitespace().filter(is_state).collect::<Vec<_>>().join(" ");
        }
        Reply::List(items) => items.iter_mut().for_each(hide_identity),
        _ => {}
    }
}
