//! What the server says of its memory, for the gauge.

use super::gauge::{ClientMemory, ServerMemory};
use crate::redis::api::{CallReply, Ctx, ServerInfo, assumed};
use crate::redis::server::{Server, client_list};

/// Below this, a rehash is smaller than the statistics that the server would keep on our asking.
const SMALL_LIMIT: u64 = 4 << 20;
/// An idle client keeps a query buffer of about this size.
const IDLE_QUERY_BYTES: u64 = 64 << 10;
const REPLY_BLOCK_BYTES: u64 = 16 << 10;

/// `limit` is `approx.maxmemory`.
pub fn server_memory(ctx: Ctx<'_>, server: &Server, limit: u64) -> ServerMemory {
    let info = ServerInfo::section(c"memory");
    let field = |name| info.number(name).unwrap_or(0);
    let uncounted = field(c"mem_not_counted_for_evict");
    // The server counts its backlog against maxmemory, so that must not use up the headroom.
    let beyond_backlog = uncounted.saturating_sub(field(c"mem_aof_buffer"));
    let backlog = field(c"mem_total_replication_buffers").saturating_sub(beyond_backlog);
    let half_headroom = match server.config.maxmemory {
        0 => u64::MAX,
        maxmemory => maxmemory.saturating_sub(limit) / 2,
    };
    let rehashing = info
        .number(c"mem_overhead_db_hashtable_rehashing")
        .unwrap_or_else(|| if limit < SMALL_LIMIT { 0 } else { rehashing_tables(ctx) });
    ServerMemory {
        overhead: uncounted + field(c"mem_cluster_links") + backlog.min(half_headroom) + rehashing,
        lagging_client_total: field(c"mem_clients_normal"),
        too_many_clients: !client_list::are_few(),
        freeing: field(c"lazyfree_pending_objects") > 0,
        threaded: server.config.has_io_threads,
    }
}

pub fn client_memory(ctx: Ctx<'_>) -> Option<ClientMemory> {
    let mut sum = ClientMemory::default();
    let by_reference = assumed().release.replies_by_reference();
    client_list::for_each(ctx, |client| {
        // A replica's buffers are shared, and counted elsewhere.
        if !client.is_replica {
            let maybe_borrowed =
                client.replies.saturating_sub(client.reply_blocks * REPLY_BLOCK_BYTES);
            let uploading = client.query_buffer + client.argument_bytes;
            sum.most += client.total;
            sum.least += client.total.saturating_sub(if by_reference { maybe_borrowed } else { 0 });
            sum.uploading += if uploading > IDLE_QUERY_BYTES { uploading } else { 0 };
            sum.queued += client.queued;
        }
    })?;
    Some(sum)
}

/// Before 7.4, INFO does not show the second table of a rehash. MEMORY STATS counts the slots of
/// both, and each is a power of two.
fn rehashing_tables(ctx: Ctx<'_>) -> u64 {
    const ENTRY: u64 = 24;
    const OBJECT: u64 = 16;
    let stats = (!assumed().release.reports_rehashing())
        .then(|| ctx.call(c"MEMORY", c"STATS", &[]))
        .flatten();
    let Some(stats) = stats else { return 0 };
    let keyspace = ServerInfo::section(c"keyspace");
    let transient = |bytes: u64, entries: u64, entry_bytes: u64| {
        let slots = bytes.saturating_sub(entries * entry_bytes) / 8;
        let smaller = slots & slots.wrapping_neg();
        match slots.count_ones() {
            2 if entries < (slots - smaller) / 10 => 8 * (slots - smaller),
            2 => 8 * smaller,
            _ => 0,
        }
    };
    let of_database = |(name, tables): (CallReply<'_>, CallReply<'_>)| {
        let db =
            std::ffi::CString::new([b"db", name.text().strip_prefix(b"db.")?].concat()).ok()?;
        let mut counts = keyspace.text(&db)?.split([',', '=']).filter_map(|word| word.parse().ok());
        let bytes = |field| tables.field(field)?.integer();
        let main = transient(bytes("overhead.hashtable.main")?, counts.next()?, ENTRY + OBJECT);
        Some(main + transient(bytes("overhead.hashtable.expires")?, counts.next()?, ENTRY))
    };
    stats.pairs().filter_map(of_database).sum()
}
