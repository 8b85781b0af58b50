//! The things that happen to the simulated server. Each reaches the module as a command in the
//! filter, a key event or a server event.

use rand::prelude::*;

use super::node::{PermittedCommand, SimulatedNode};
use super::rules::{Limits, Rules};
use super::server::{Entry, Server, TENANTS};
use crate::evict::{Host, Stats};
use crate::policy::{Action, History};
use crate::redis::api::KeyEvent;
use crate::redis::eviction::{Eviction, MAX_HOLD_US, MAX_OVERTIME_US, Plan, Records, Room};
use crate::redis::traffic::{Command, Demand, Effect, Probe, Traffic, Verb};
use crate::sketch::Morris;
use crate::syntax::Settings;

const SLICE_US: u64 = 500;
const CRON_US: u64 = 100_000;
const SET: Verb = Verb::First(Action::Store);
const CLIENTS: u64 = 3;

pub struct World {
    pub server: Server,
    pub eviction: Eviction,
    pub limits: Limits,
    pub rules: Rules,
    traffic: Traffic,
    room: Room,
    history: History,
    totals: Stats,
    policy: &'static str,
    rng: SmallRng,
    skewed: bool,
    refused_sizes: u64,
    next_cron_us: u64,
    /// The memory in use after the last slice, unless a command has come since.
    calm_memory: Option<u64>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut server = Server::default();
        server.scans_by_slot = rng.random_range(0..4) == 0;
        server.threaded = rng.random_range(0..4) == 0;
        server.listing_us = [Some(10), Some(10), Some(2000), None][rng.random_range(0..4)];
        server.freeing_us = [0, 300, 50_000][rng.random_range(0..3)];
        let mut world = Self {
            server,
            eviction: Eviction::new(seed),
            limits: Limits::default(),
            rules: Rules::default(),
            traffic: Traffic::default(),
            room: Room::default(),
            history: History::new(seed, Morris::default()),
            totals: Stats::default(),
            policy: ["adaptive", "adaptive", "lru", "random"][rng.random_range(0..4)],
            skewed: rng.random::<bool>(),
            rng,
            refused_sizes: 0,
            next_cron_us: 0,
            calm_memory: None,
        };
        world.reconfigure();
        world
    }

    fn parts(&mut self) -> (&mut Eviction, &mut Room, SimulatedNode<'_>, Records<'_>) {
        let node = SimulatedNode { server: &mut self.server, changes: &mut self.traffic.changes };
        let records = Records { history: Some(&mut self.history), totals: &mut self.totals };
        (&mut self.eviction, &mut self.room, node, records)
    }

    fn draw_limits(&mut self) -> Limits {
        let rng = &mut self.rng;
        let overall = rng.random_range(0..3).min(1) * rng.random_range(700_000..2_000_000);
        if rng.random_range(0..4) == 0 {
            let tenants = [rng.random_range(200_000..900_000); TENANTS];
            return Limits { overall, tenants, reserves: [0; TENANTS], each: true };
        }
        let tenants =
            [(); TENANTS].map(|()| rng.random_range(0..2) * rng.random_range(200_000..900_000));
        let reserves = tenants.map(|limit| limit * rng.random_range(0..2) / 3);
        Limits { overall, tenants, reserves, each: false }
    }

    fn reconfigure(&mut self) {
        self.limits = self.draw_limits();
        let Limits { overall, tenants, reserves, each } = self.limits;
        let mut budgets = String::new();
        for (name, (limit, reserve)) in ('a'..).zip(tenants.into_iter().zip(reserves)) {
            if limit > 0 {
                budgets += &format!("{name} {limit} MATCH {name}* RESERVE {reserve};");
            }
        }
        if each {
            budgets = format!("each {} EACH :", tenants[0]);
        }
        let mut settings = Settings::default();
        for (name, text) in [
            ("budgets", &budgets[..]),
            ("policy", self.policy),
            ("maxmemory", &overall.to_string()),
        ] {
            settings.set(name, text.as_bytes()).unwrap();
        }
        self.server.maxmemory = overall * 10 / 9;
        let plan = Plan::new(&settings, self.server.maxmemory, false);
        self.traffic.set_maxmemory(plan.room_within(self.server.maxmemory));
        let (eviction, room, mut node, _) = self.parts();
        eviction.configure(&mut node, &settings, &plan);
        room.forget_search();
        self.calm_memory = None;
    }

    fn size(&mut self) -> u64 {
        if self.skewed && self.rng.random_range(0..20) == 0 {
            self.rng.random_range(20_000..60_000)
        } else {
            self.rng.random_range(1000..6000)
        }
    }

    fn some_key(&mut self) -> Option<(u64, Entry)> {
        let from = self.rng.random::<u64>();
        self.server
            .keys
            .range(from..)
            .chain(&self.server.keys)
            .next()
            .map(|(&at, &entry)| (at, entry))
    }

    /// Passes a command through the filter. `pushed` is what it really adds to a key that a client
    /// waits on.
    fn filter(&mut self, client: u64, verb: Verb, effect: Option<Effect>, bytes: u64, pushed: u64) {
        // The server sets a buffer of the same size aside.
        self.server.client_bytes += 2 * bytes;
        self.calm_memory = None;
        let sender = self.traffic.clients.enter(Some(client), |id| self.server.client(id));
        let (demand, _) =
            self.traffic.follow(Command { sender, verb, effect, bytes }, &self.server);
        if let Some(demand) = demand {
            let growth = if self.server.has_blocked_client { 2 * pushed } else { 0 };
            self.make_room(demand, 2 * bytes + growth);
        }
        self.traffic.changes.note_request(verb, 3, bytes);
        self.server.client_bytes -= 2 * bytes;
    }

    fn make_room(&mut self, demand: Demand, needed_bytes: u64) {
        let deadline_us = self.server.now_us + MAX_HOLD_US;
        let (eviction, room, mut node, mut records) = self.parts();
        room.make(eviction, &mut node, &mut records, demand, Some(&PermittedCommand));
        self.rules.check_slice(&mut self.server, &self.limits, deadline_us, needed_bytes);
    }

    fn announce(&mut self, name: &str, key: &[u8]) {
        let event = KeyEvent { db: 0, key, name: name.as_bytes() };
        self.traffic.changes.note(&event, || self.server.used());
        self.calm_memory = None;
    }

    fn write(&mut self, place: u64, entry: Entry) {
        // The size of a request only roughly tells what its key will take.
        let request = entry.bytes * self.rng.random_range(85..115) / 100;
        self.filter(CLIENTS + 1, SET, None, request, 0);
        let old = self.server.keys.get(&place).copied();
        let name = entry.name(place);
        self.history.record_actions(
            &[(self.history.hasher().hash(&name), Action::Store)],
            self.server.now_ms(),
        );
        self.server.insert(place, entry);
        self.rules.note_turnover(&self.server, &entry);
        let written_before = self.traffic.changes.pending.written_bytes;
        if old.is_none() {
            self.announce("new", &name);
        }
        self.announce("set", &name);
        let estimate = self.traffic.changes.pending.written_bytes - written_before;
        self.rules.note_overestimate(&self.server, estimate.saturating_sub(entry.memory()));
        if let Some(old) = old {
            self.rules.note_unmeasured(
                &self.server,
                entry.tenant,
                old.bytes.saturating_sub(entry.bytes),
            );
        }
    }

    fn create(&mut self, tenant: usize, bytes: u64) {
        let expires_at_ms = (self.rng.random_range(0..8) == 0)
            .then(|| self.server.now_ms() + self.rng.random::<f64>() * 3000.0);
        let protected = self.rng.random_range(0..60) == 0 && expires_at_ms.is_none();
        let slot =
            if self.server.scans_by_slot { tenant as u64 } else { self.rng.random_range(0..4) };
        let place = slot << 62 | self.rng.random_range(1..1 << 61);
        self.write(place, Entry { tenant, protected, bytes, expires_at_ms });
    }

    fn delete(&mut self, place: u64) {
        let Some(entry) = self.server.remove(place) else { return };
        self.rules.note_unmeasured(&self.server, entry.tenant, entry.bytes);
        self.announce("del", &entry.name(place));
    }

    /// One thing happens, and the module has its turn.
    pub fn step(&mut self) {
        let tenant = self.rng.random_range(0..TENANTS);
        let count = self.rng.random_range(1..40);
        match self.rng.random_range(0..48) {
            0 => self.reconfigure(),
            1 if self.rng.random_range(0..4) == 0 => self.flush(),
            2 => self.refuse_sizes(!self.server.refuses_sizes),
            3 => self.server.rehashing_bytes = self.rng.random_range(0..2) * 200_000,
            4 | 5 => {
                self.server.replication_bytes =
                    self.rng.random_range(0..2) * self.rng.random_range(0..3_000_000)
            }
            6..10 => self.server.client_bytes += self.rng.random_range(0..1_000_000),
            10 => self.server.client_bytes = 0,
            11 => self.server.borrowed_bytes = self.rng.random_range(0..2) * 5_000_000,
            12 => {
                // It grows without an event.
                if let Some((place, entry)) = self.some_key() {
                    self.server.insert(place, Entry { bytes: entry.bytes + 50_000, ..entry });
                }
            }
            13 => {
                let bytes = self.rng.random_range(0..=self.limits.overall / 3);
                self.create(tenant, bytes.max(1));
            }
            14..18 => {
                for _ in 0..count {
                    let Some((place, _)) = self.some_key() else { break };
                    self.delete(place);
                }
            }
            18..22 => {
                for _ in 0..count {
                    let Some((place, entry)) = self.some_key() else { break };
                    let bytes = self.size();
                    self.write(place, Entry { bytes, ..entry });
                }
            }
            22 => self.replace_large_key(tenant),
            23..29 => (0..count.min(8)).for_each(|_| self.transact()),
            29 => self.server.has_blocked_client = self.rng.random_bool(0.7),
            30 => self.pause(),
            _ => {
                for _ in 0..count {
                    let bytes = self.size();
                    self.create(tenant, bytes);
                }
            }
        }
        if self.rng.random_range(0..25) == 0 {
            self.traffic.changes.pending.lose_all();
        }
        let pause_us = [20, 300, 5000, 100_000][self.rng.random_range(0..4)];
        self.turn(pause_us);
    }

    fn flush(&mut self) {
        for place in Vec::from_iter(self.server.keys.keys().copied()) {
            self.server.remove(place);
        }
        self.eviction.invalidate(None);
        self.room.forget_search();
    }

    fn refuse_sizes(&mut self, refuses: bool) {
        self.refused_sizes += u64::from(self.server.refuses_sizes || refuses);
        self.server.refuses_sizes = refuses;
    }

    /// A large key comes and goes several times. Each deletion is of unknown size, so a figure that
    /// nobody counted would climb without end.
    fn replace_large_key(&mut self, tenant: usize) {
        let place = self.rng.random_range(1..1 << 61);
        let bytes = self.limits.tenants[tenant] / 5 + 1;
        for _ in 0..6 {
            self.write(place, Entry { tenant, protected: false, bytes, expires_at_ms: None });
            self.turn(20);
            self.delete(place);
        }
    }

    /// A client opens, adds to, runs or leaves a transaction, or pushes outside one. A worker takes
    /// whatever is pushed.
    fn transact(&mut self) {
        let client = self.rng.random_range(1..=CLIENTS);
        let queued = self.server.transactions.get(&client).copied();
        match self.rng.random_range(0..8) {
            0 | 1 => {
                self.filter(client, Verb::Multi, Some(Effect::Multi), 0, 0);
                if self.rng.random_bool(0.8) {
                    self.server.transactions.entry(client).or_default();
                }
            }
            2 => {
                self.filter(client, Verb::Exec, Some(Effect::Exec), 0, queued.unwrap_or(0));
                self.server.transactions.remove(&client);
            }
            3 if self.rng.random() => {
                self.traffic.clients.disconnect(client, queued.is_some());
                self.server.transactions.remove(&client);
            }
            3 => {
                self.filter(client, Verb::Reset, Some(Effect::Reset), 0, 0);
                self.server.transactions.remove(&client);
            }
            _ => {
                let bytes = self.rng.random_range(1..=self.limits.overall / 20 + 1);
                self.filter(
                    client,
                    Verb::Push,
                    None,
                    bytes,
                    if queued.is_some() { 0 } else { bytes },
                );
                self.server.transactions.entry(client).and_modify(|queued| *queued += bytes);
            }
        }
    }

    /// Writes are paused for a turn, and one waits.
    fn pause(&mut self) {
        self.server.is_paused = true;
        self.filter(CLIENTS + 1, SET, None, 1000, 0);
        self.turn(5000);
        self.server.is_paused = false;
    }

    /// A slice, and then a pause unless there is more to do at once.
    pub fn turn(&mut self, pause_us: u64) {
        if self.server.now_us >= self.next_cron_us {
            self.next_cron_us = self.server.now_us + CRON_US;
            let refused_sizes = self.refused_sizes;
            let (eviction, _, mut node, _) = self.parts();
            eviction.on_cron(&mut node, refused_sizes);
        }
        let ends_us = self.server.now_us + SLICE_US;
        let is_calm = self.calm_memory.is_some_and(|used| self.server.used() <= used);
        let (eviction, room, mut node, mut records) = self.parts();
        let has_more = eviction.run_slice(&mut node, &mut records, ends_us);
        room.note_memory(&node);
        let deadline_us = if is_calm { ends_us } else { ends_us + MAX_OVERTIME_US };
        self.rules.check_slice(&mut self.server, &self.limits, deadline_us, 0);
        self.calm_memory = (!self.server.is_freeing()).then(|| self.server.used());
        self.history.set_resident_keys(self.server.population());
        self.server.pass_time(if has_more { pause_us.min(200) } else { pause_us });
    }

    /// Nothing happens for some seconds, and the server answers every question again.
    pub fn settle(&mut self) {
        self.refuse_sizes(false);
        self.server.borrowed_bytes = 0;
        self.server.rehashing_bytes = 0;
        let until_us = self.server.now_us + 6_000_000;
        while self.server.now_us < until_us {
            self.turn(100_000);
        }
    }
}
