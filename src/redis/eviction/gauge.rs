//! How much of a server's memory is data.
//!
//! `used_memory` also holds buffers, and values that are being freed in the background. Evicting
//! cures neither. The server reports them, but late, at a cost, and not always truly.
//!
//! The rule: the figure rises only by what writes added, or to what an audit has proved. It falls
//! by what deletions freed, and it is never above the memory in use less the overhead known. So
//! whatever buffers do, eviction takes no more than writes added or a lowered limit asks for.

use crate::evict::{CpuBucket, LEVEL_SHARE};

/// Memory may move by this share of the level, or this much, before an audit is due.
const UNAUDITED_SHARE: u64 = 400;
const MIN_UNAUDITED_BYTES: u64 = 32 << 10;
/// How long an audit lasts while memory is over the level, under it, and being freed.
const AUDIT_LIFE_US: u64 = 100_000;
const CALM_AUDIT_LIFE_US: u64 = 1_000_000;
const FREEING_AUDIT_LIFE_US: u64 = 1000;
/// Freeing is usually done this soon, so it is waited for awake.
const FREEING_WAKEFUL_US: u64 = 20_000;
/// The share of the CPU for listing clients, and its burst in microseconds.
const LISTING_CPU: (f64, f64) = (0.03, 20e3);
/// After a fall of this share of the level, the buffers that were listed may be gone. To leave them
/// out still would hide data, so they may be listed again at once.
const RELISTING_SHARE: u64 = 20;
/// The share of the CPU for whole audits, of which a flood would call for one every few hundred writes.
const AUDIT_CPU: (f64, f64) = (0.01, 5e3);
/// An excess proves nothing until it has lasted this long: when other threads allocate during
/// an audit, and when the clients' total is all there is, which lags by up to a second.
/// On a busy machine, 50 ms with threads took a request's buffer for data in 6 runs of 14.
const THREADED_PROOF_US: u64 = 250_000;
const LAGGING_PROOF_US: u64 = 1_200_000;

/// What a server says of its memory.
pub trait Meter {
    fn elapsed_us(&self) -> u64;

    /// Nearly free.
    fn used(&mut self) -> u64;

    /// Takes some microseconds. `limit` is the gauge's.
    fn server(&mut self, limit: u64) -> ServerMemory;

    /// Takes time for each client. `None` if the server refuses.
    fn list_clients(&mut self) -> Option<ClientMemory>;
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ServerMemory {
    /// Apart from the clients': replication, the AOF, cluster links and the old table of a rehash.
    pub overhead: u64,
    pub lagging_client_total: u64,
    pub too_many_clients: bool,
    pub freeing: bool,
    pub threaded: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ClientMemory {
    /// They differ where replies can be held by reference, which allocates nothing.
    pub least: u64,
    pub most: u64,
    /// The part that is requests still arriving, and the part that is queued in transactions.
    pub uploading: u64,
    pub queued: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    /// A write is about to be refused, so clients are listed whatever it costs, and no proof is waited for.
    CommandWaiting,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    pub used: u64,
    pub data: u64,
    /// Of `used`, since the last reading.
    pub growth: u64,
}

#[derive(Debug, Clone, Copy, Default)]
struct Audit {
    at_us: u64,
    used: u64,
    overhead: u64,
    clients: ClientMemory,
    /// The clients' figure may have been out of date, so another audit follows even in a calm.
    provisional: bool,
    /// Listing them had used up its share of the time.
    skipped_clients: bool,
    freeing_since_us: Option<u64>,
    /// Growth and writes since.
    movement: u64,
}

/// The least data that there has been over some time, with the writes and deletions since.
#[derive(Debug, Clone, Copy)]
struct Proof {
    since_us: u64,
    least_used: u64,
    most_unlisted_clients: u64,
}

pub struct Gauge {
    limit: u64,
    data: u64,
    last_used: u64,
    /// When writes or a change of the limit were last heard of.
    written_at_us: u64,
    audit: Option<Audit>,
    proof: Option<Proof>,
    listing: CpuBucket,
    used_when_listed: u64,
    auditing: CpuBucket,
}

impl Default for Gauge {
    fn default() -> Self {
        let listing = CpuBucket::new(LISTING_CPU.0, LISTING_CPU.1);
        let auditing = CpuBucket::new(AUDIT_CPU.0, AUDIT_CPU.1);
        Self {
            limit: 0,
            data: 0,
            last_used: 0,
            written_at_us: 0,
            audit: None,
            proof: None,
            listing,
            used_when_listed: 0,
            auditing,
        }
    }
}

impl Gauge {
    /// 0 turns it off.
    pub fn set_limit(&mut self, limit: u64) {
        if self.limit == 0 {
            self.forget();
        }
        if std::mem::replace(&mut self.limit, limit) != limit {
            self.audit = None;
        }
    }

    /// For when keys have gone wholesale, or writes went unheard: the data must be proved afresh.
    pub fn forget(&mut self) {
        (self.data, self.audit, self.proof) = (0, None, None);
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Where eviction holds the data.
    pub fn level(&self) -> u64 {
        (self.limit as f64 * LEVEL_SHARE) as u64
    }

    pub fn overhead(&self) -> u64 {
        self.audit.map_or(0, |audit| audit.overhead + audit.clients.least)
    }

    pub fn clients(&self) -> ClientMemory {
        self.audit.unwrap_or_default().clients
    }

    /// Whether another reading very soon could call for more eviction.
    pub fn expects_change(&self, now_us: u64) -> bool {
        let freeing_since_us = self.audit.and_then(|audit| audit.freeing_since_us);
        self.last_used.saturating_sub(self.overhead()) > self.level()
            && freeing_since_us.is_some_and(|since_us| now_us < since_us + FREEING_WAKEFUL_US)
    }

    /// Whether no later audit can find an excess that is there already.
    pub fn is_settled(&self, now_us: u64) -> bool {
        if self.limit == 0 {
            return true;
        }
        let Some(audit) = self.audit else { return false };
        let at_most = self.last_used.saturating_sub(self.overhead());
        if at_most <= self.level().max(self.data + self.slack()) {
            return audit.freeing_since_us.is_none();
        }
        now_us >= self.written_at_us + 2 * (LAGGING_PROOF_US + AUDIT_LIFE_US)
    }

    fn slack(&self) -> u64 {
        (self.level() / UNAUDITED_SHARE).max(MIN_UNAUDITED_BYTES)
    }

    /// Deletions have freed this much, or soon will.
    pub fn note_freed(&mut self, bytes: u64) {
        self.data = self.data.saturating_sub(bytes);
        self.last_used = self.last_used.saturating_sub(bytes);
        self.proof
            .iter_mut()
            .for_each(|proof| proof.least_used = proof.least_used.saturating_sub(bytes));
    }

    /// A deletion is freeing an unknown amount, so any excess must be proved afresh.
    pub fn note_unknown_freed(&mut self) {
        (self.data, self.audit, self.proof) = (self.data.min(self.level()), None, None);
    }

    /// `written` is about what writes have added since the last reading.
    pub fn read(&mut self, meter: &mut impl Meter, written: u64, urgency: Urgency) -> Reading {
        let mut used = meter.used();
        let growth = used.saturating_sub(std::mem::replace(&mut self.last_used, used));
        self.data = self.data.saturating_add(written).min(used);
        self.audit.iter_mut().for_each(|audit| audit.movement += growth.max(written));
        let own = used.saturating_sub(self.audit.map_or(0, |audit| audit.overhead));
        self.proof
            .iter_mut()
            .for_each(|proof| proof.least_used = proof.least_used.saturating_add(written).min(own));
        if used + self.level() / RELISTING_SHARE < self.used_when_listed {
            self.used_when_listed = 0;
            self.listing.forgive();
        }
        let now_us = meter.elapsed_us();
        if written > 0 || growth > self.slack() || self.audit.is_none() {
            self.written_at_us = now_us;
        }
        if self.limit > 0 && self.audit_is_due(used, now_us, urgency) {
            used = self.take_audit(meter, used, urgency);
            self.auditing.spend(meter.elapsed_us() - now_us);
        }
        Reading { used, data: self.data.min(used.saturating_sub(self.overhead())), growth }
    }

    fn audit_is_due(&mut self, used: u64, now_us: u64, urgency: Urgency) -> bool {
        let Some(audit) = self.audit else { return true };
        let (age_us, level) = (now_us.saturating_sub(audit.at_us), self.level());
        let slack = self.slack();
        let at_most = used.saturating_sub(self.overhead());
        let unproved = at_most > self.data + slack;
        if used <= level {
            return age_us >= CALM_AUDIT_LIFE_US
                && (unproved
                    || audit.provisional
                    || audit.movement + used.abs_diff(audit.used) > slack);
        }
        let could_evict =
            urgency == Urgency::CommandWaiting || at_most > level && self.auditing.allows(now_us);
        age_us >= AUDIT_LIFE_US
            || urgency == Urgency::CommandWaiting
                && (audit.skipped_clients || audit.used.abs_diff(used) > slack)
            || could_evict && audit.movement > slack
            || could_evict && unproved && age_us >= FREEING_AUDIT_LIFE_US && self.data <= level
    }

    /// Returns the memory in use.
    fn take_audit(&mut self, meter: &mut impl Meter, used_before: u64, urgency: Urgency) -> u64 {
        let (now_us, server, last) = (meter.elapsed_us(), meter.server(self.limit), self.audit);
        let clients = self.look_at_clients(meter, &server, urgency);
        let used = meter.used().min(used_before);
        let own = used.saturating_sub(server.overhead);
        let total = server.lagging_client_total;
        let (least_used, unlisted, proof_us) = match clients {
            Clients::Listed(listed) if server.threaded && urgency == Urgency::Routine => {
                (own.saturating_sub(listed.most), 0, THREADED_PROOF_US)
            }
            Clients::Listed(listed) => (own.saturating_sub(listed.most), 0, 0),
            Clients::TotalOnly => (own, total, LAGGING_PROOF_US),
            Clients::NotAsked => (own, 0, u64::MAX),
        };
        if !server.freeing {
            self.prove(
                Proof { since_us: now_us, least_used, most_unlisted_clients: unlisted },
                proof_us,
            );
        }
        let skipped_clients = matches!(clients, Clients::NotAsked);
        let provisional = !matches!(clients, Clients::Listed(_));
        let clients = match clients {
            Clients::Listed(listed) => {
                self.data = self.data.min(own.saturating_sub(listed.least));
                self.used_when_listed = used;
                listed
            }
            Clients::TotalOnly => {
                self.data = self.data.min(own.saturating_sub(total));
                ClientMemory { least: total, most: total, ..ClientMemory::default() }
            }
            Clients::NotAsked => self.clients(),
        };
        let freeing_since_us = last.and_then(|last| last.freeing_since_us).unwrap_or(now_us);
        self.audit = Some(Audit {
            at_us: now_us,
            used,
            overhead: server.overhead,
            clients,
            provisional,
            skipped_clients,
            freeing_since_us: server.freeing.then_some(freeing_since_us),
            movement: 0,
        });
        used
    }

    fn look_at_clients(
        &mut self,
        meter: &mut impl Meter,
        server: &ServerMemory,
        urgency: Urgency,
    ) -> Clients {
        let started_us = meter.elapsed_us();
        if server.too_many_clients {
            return Clients::TotalOnly;
        }
        if !self.listing.allows(started_us) && self.audit.is_some() && urgency == Urgency::Routine {
            return Clients::NotAsked;
        }
        let listed = meter.list_clients();
        self.listing.spend(meter.elapsed_us() - started_us);
        listed.map_or(Clients::TotalOnly, Clients::Listed)
    }

    /// Adds what an audit saw to the proof, and raises the figure once that has run for `proof_us`.
    fn prove(&mut self, seen: Proof, proof_us: u64) {
        let proof = match self.proof.filter(|_| proof_us > 0) {
            Some(proof) => Proof {
                least_used: proof.least_used.min(seen.least_used),
                most_unlisted_clients: proof.most_unlisted_clients.max(seen.most_unlisted_clients),
                ..proof
            },
            None if proof_us == u64::MAX => return,
            None => seen,
        };
        self.proof = Some(proof);
        if seen.since_us - proof.since_us >= proof_us {
            self.data = self.data.max(proof.least_used.saturating_sub(proof.most_unlisted_clients));
            self.proof = Some(seen);
        }
    }
}

#[derive(Clone, Copy)]
enum Clients {
    Listed(ClientMemory),
    TotalOnly,
    /// Listing has had its share of the time, so the last list stands.
    NotAsked,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The process is descheduled during each listing.
    struct Stalling {
        now_us: u64,
        data: u64,
        buffers: u64,
    }

    impl Meter for Stalling {
        fn elapsed_us(&self) -> u64 {
            self.now_us
        }

        fn used(&mut self) -> u64 {
            self.data + self.buffers
        }

        fn server(&mut self, _: u64) -> ServerMemory {
            ServerMemory::default()
        }

        fn list_clients(&mut self) -> Option<ClientMemory> {
            self.now_us += 50_000;
            Some(ClientMemory { least: self.buffers, most: self.buffers, ..Default::default() })
        }
    }

    #[test]
    fn a_buffer_that_has_gone_hides_no_data_after_a_stall() {
        let (mut gauge, mut meter) =
            (Gauge::default(), Stalling { now_us: 0, data: 14 << 20, buffers: 7 << 20 });
        gauge.set_limit(20 << 20);
        gauge.read(&mut meter, 0, Urgency::Routine);
        meter.buffers = 0;
        gauge.read(&mut meter, 0, Urgency::Routine);
        meter.data += 9 << 20;
        assert_eq!(gauge.read(&mut meter, 9 << 20, Urgency::CommandWaiting).data, meter.data);
    }
}
