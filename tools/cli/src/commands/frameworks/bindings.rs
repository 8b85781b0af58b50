//! The queues that Celery's bindings name. An empty queue is no key, and a full one has any name.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{end_of, literal};
use crate::commands::keyspace::{Progress, Walk};
use crate::connection::node::Node;

const BINDING: &[u8] = b"_kombu.binding.";
/// Between the routing key, the pattern and the queue of a member, and before a queue's priority.
const SEPARATOR: &[u8] = b"\x06\x16";
const MAX_QUEUES: &[u8] = b"1024";

/// The keys of the queues that this key binds, if it is a binding. Before Redis 7.2 this counts as a
/// use of the binding.
pub(super) fn queues_of(node: &mut Node, name: &[u8]) -> Vec<Vec<u8>> {
    let Some(end) = end_of(BINDING, name) else { return Vec::new() };
    let (prefix, exchange) = (&name[..end - BINDING.len()], &name[end..]);
    // These hold a queue for each worker, for commands and events.
    if exchange.ends_with(b"pidbox") || exchange == b"celeryev" {
        return Vec::new();
    }
    let _ = node.ask(&["CLIENT", "NO-TOUCH", "ON"]);
    let Ok(members) = node.ask(&[b"SRANDMEMBER", name, MAX_QUEUES]) else {
        // An exchange usually has its queue's name.
        return vec![[prefix, exchange].concat()];
    };
    let queue = |member: Vec<u8>| {
        let start = memchr::memmem::rfind(&member, SEPARATOR)? + SEPARATOR.len();
        (start < member.len()).then(|| [prefix, &member[start..]].concat())
    };
    members.items().filter_map(|member| queue(member.bytes())).collect()
}

/// A queue, and its lists for other priorities.
pub(super) fn patterns_of(queue: &[u8]) -> [Vec<u8>; 2] {
    [literal(queue), [literal(queue), literal(SEPARATOR), b"[0-9]".into()].concat()]
}

/// The queues of one database.
pub struct BoundQueues(BTreeSet<Vec<u8>>);

impl BoundQueues {
    /// The queue that this key holds jobs of.
    pub fn queue_of<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        let end = memchr::memmem::find(name, SEPARATOR).unwrap_or(name.len());
        self.0.contains(&name[..end]).then_some(&name[..end])
    }
}

/// Reads every name of the node's selected database.
pub fn bound_queues(node: &mut Node) -> Result<BoundQueues> {
    let progress = Progress::hidden();
    let mut pages = Walk::whole(Some(node.db), &progress).pages(node)?;
    let mut queues = BTreeSet::new();
    while let Some(page) = pages.next(node)? {
        queues.extend(page.names.iter().flat_map(|name| queues_of(node, name)));
    }
    Ok(BoundQueues(queues))
}
