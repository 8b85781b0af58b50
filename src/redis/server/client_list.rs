//! Reads CLIENT LIST.

use crate::redis::api::{Ctx, ServerInfo};

/// CLIENT LIST takes about two microseconds a client, all in one call.
const MAX_LISTED_CLIENTS: u64 = 1024;

/// One line of the list. Amounts are in bytes.
#[derive(Default)]
pub struct Client<'a> {
    pub total: u64,
    pub replies: u64,
    pub reply_blocks: u64,
    pub query_buffer: u64,
    /// Of the command that it is sending or running.
    pub argument_bytes: u64,
    /// In a transaction.
    pub queued: u64,
    pub in_transaction: bool,
    pub is_replica: bool,
    pub user: &'a [u8],
}

pub fn are_few() -> bool {
    ServerInfo::section(c"clients").number(c"connected_clients") <= Some(MAX_LISTED_CLIENTS)
}

/// `None` if the server refuses.
pub fn for_each(ctx: Ctx<'_>, visit: impl FnMut(Client<'_>)) -> Option<()> {
    let reply = ctx.call(c"CLIENT", c"LIST", &[]).filter(|reply| !reply.is_error())?;
    reply
        .text()
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.is_empty())
        .map(parse)
        .for_each(visit);
    Some(())
}

fn parse(line: &[u8]) -> Client<'_> {
    let mut client = Client::default();
    for word in line.split(|&byte| byte == b' ') {
        let Some(at) = word.iter().position(|&byte| byte == b'=') else { continue };
        let (name, value) = (&word[..at], &word[at + 1..]);
        let number =
            || std::str::from_utf8(value).ok().and_then(|text| text.parse().ok()).unwrap_or(0);
        match name {
            b"flags" => {
                (client.is_replica, client.in_transaction) =
                    (value.contains(&b'S'), value.contains(&b'x'));
            }
            b"user" => client.user = value,
            b"tot-mem" => client.total = number(),
            b"omem" => client.replies = number(),
            b"oll" => client.reply_blocks = number(),
            b"multi-mem" => client.queued = number(),
            b"argv-mem" => client.argument_bytes = number(),
            b"qbuf" | b"qbuf-free" => client.query_buffer += number(),
            _ => {}
        }
    }
    client
}

/// The clients that are between MULTI and EXEC. 0 if they cannot be listed.
pub fn open_transactions(ctx: Ctx<'_>) -> u64 {
    let mut open = 0;
    if are_few() {
        for_each(ctx, |client| open += u64::from(client.in_transaction));
    }
    open
}
