//! Keeps the access history: starts and stops it, saves it, and tells it how far the server's own
//! clock can be believed.

mod file;

use crate::policy::{Action, History, HostClock};
use crate::redis::api::{Ctx, LoadPhase, allocated_bytes, assumed};
use crate::redis::keyspace::Dataset;
use crate::redis::server::{Clock, Role};
use crate::redis::traffic::{TRAFFIC, Uses};
use crate::sketch::Morris;

/// About what the queue of new keys takes, as a budget fills.
const QUEUE_BYTES_PER_KEY: u64 = 1;

pub struct HistoryStore {
    pub history: Option<History>,
    /// `approx.save-history`.
    pub saves: bool,
    clock: HostClock,
    start: Start,
    process_id: u32,
    /// As last counted, and as recorded since; a long script can add many between two counts.
    keys: u64,
    stores: u64,
}

/// Only the data that a server starts with can have a saved history.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Awaited,
    LoadingFromDisk,
    Past,
}

/// Has the filter queue uses for this history, or for none.
fn track_for(history: Option<&History>) {
    TRAFFIC.with(|traffic| traffic.uses = history.map(Uses::for_history));
}

impl HistoryStore {
    pub fn new(ctx: Ctx<'_>, clock: &Clock) -> Self {
        let mut history = Self {
            history: None,
            saves: false,
            clock: HostClock { running_since_ms: 0.0, reset_at_ms: f64::MIN, is_needed: false },
            start: Start::Awaited,
            process_id: std::process::id(),
            keys: 0,
            stores: 0,
        };
        history.note_child(ctx.flags().has_child(), clock);
        history
    }

    /// `None` stops tracking.
    pub fn set_tracking(&mut self, ctx: Ctx<'_>, dataset: &mut Dataset, morris: Option<Morris>) {
        match (morris, &mut self.history) {
            (Some(morris), Some(history)) => history.set_morris(morris),
            (Some(morris), None) => {
                let mut history = History::new(ctx.random_seed(), morris);
                if assumed().filter_knows_clients {
                    history.keep_spaces_apart();
                }
                self.adopt(history);
                dataset.tracked_since_ms = Some(dataset.server.clock.now_ms() - 1.0);
            }
            (None, _) => {
                track_for(None);
                (self.history, dataset.tracked_since_ms) = (None, None);
            }
        }
        self.follow_key_sizes(dataset);
    }

    fn adopt(&mut self, mut history: History) {
        history.host_clock = self.clock;
        track_for(Some(&history));
        self.history = Some(history);
    }

    pub fn flush(&mut self, clock: &Clock) {
        let Some(history) = &mut self.history else { return };
        TRAFFIC.with(|traffic| {
            if let Some(uses) = &mut traffic.uses {
                uses.flush(|actions| history.record_actions(actions, clock.now_ms()));
            }
        });
    }

    pub fn record(&mut self, actions: &[(u64, Action)], now_ms: f64) {
        let Some(history) = &mut self.history else { return };
        self.stores += actions.iter().filter(|(_, action)| *action == Action::Store).count() as u64;
        if self.stores > self.keys {
            history.set_resident_keys(self.keys + self.stores);
        }
        history.record_actions(actions, now_ms);
    }

    pub fn set_resident_keys(&mut self, keys: u64) {
        (self.keys, self.stores) = (keys, 0);
        self.history.iter_mut().for_each(|history| history.set_resident_keys(keys));
    }

    /// Keeps its table in step with the number of keys. Returns whether there is more to do at once.
    pub fn tidy(&mut self, ctx: Ctx<'_>, dataset: &mut Dataset, ends_us: u64) -> bool {
        if self.history.is_some() {
            self.set_resident_keys(dataset.server.databases.keys(ctx));
        }
        let Some(history) = &mut self.history else { return false };
        while history.tidy() {
            if dataset.elapsed_us() >= ends_us {
                return true;
            }
        }
        false
    }

    fn mean_key_bytes(&self) -> f64 {
        allocated_bytes() as f64 / self.keys.max(1) as f64
    }

    fn follow_key_sizes(&mut self, dataset: &mut Dataset) {
        dataset.tracking_bytes_per_key = 0;
        let mean_key_bytes = self.mean_key_bytes();
        if let Some(history) = &mut self.history {
            history.set_mean_key_bytes(mean_key_bytes);
            dataset.tracking_bytes_per_key = self.bytes_per_key();
        }
    }

    /// What tracking takes for each key, or would take if it were on.
    pub fn bytes_per_key(&self) -> u64 {
        History::bytes_per_key(self.mean_key_bytes()).round() as u64 + QUEUE_BYTES_PER_KEY
    }

    pub fn swap_databases(&mut self, first: u32, second: u32, clock: &Clock) {
        self.flush(clock);
        if let Some(history) = &mut self.history {
            history.swap_spaces(first, second);
            track_for(Some(history));
        }
    }

    /// The server's clock stands still while it has a child process.
    pub fn note_child(&mut self, running: bool, clock: &Clock) {
        self.set_clock(HostClock {
            running_since_ms: if running { f64::MAX } else { clock.now_ms() },
            ..self.clock
        });
    }

    fn set_clock(&mut self, clock: HostClock) {
        self.clock = clock;
        self.history.iter_mut().for_each(|history| history.host_clock = clock);
    }

    pub fn note_cron(&mut self, dataset: &mut Dataset) {
        self.follow_key_sizes(dataset);
        let is_needed =
            !assumed().filter_knows_clients && dataset.server.databases.filled().len() > 1;
        self.set_clock(HostClock { is_needed, ..self.clock });
        if self.start == Start::Awaited && dataset.server.role != Role::Loading {
            self.start = Start::Past;
        }
    }

    pub fn note_loading(&mut self, ctx: Ctx<'_>, dataset: &mut Dataset, phase: LoadPhase) {
        if phase == LoadPhase::Ended && self.start == Start::LoadingFromDisk && self.saves {
            dataset.server.databases.look(ctx);
            let fresh =
                self.history.as_ref().filter(|_| !dataset.server.databases.filled().is_empty());
            fresh
                .and_then(|fresh| file::restore(ctx, dataset, fresh))
                .into_iter()
                .for_each(|saved| self.adopt(saved));
        }
        self.start = match (self.start, phase) {
            (Start::Awaited | Start::LoadingFromDisk, LoadPhase::FromDisk) => {
                Start::LoadingFromDisk
            }
            _ => Start::Past,
        };
        let now_ms = dataset.server.clock.now_ms();
        let running_since_ms = self.clock.running_since_ms.max(now_ms);
        self.set_clock(HostClock { running_since_ms, reset_at_ms: now_ms, ..self.clock });
    }

    pub fn save(&mut self, clock: &Clock) {
        self.flush(clock);
        let Some(history) = self.history.as_mut().filter(|_| self.saves) else { return };
        // The next process starts its own clock from the wall clock.
        history.shift_times(clock.wall.lead_ms());
        file::save(history, std::process::id() != self.process_id);
        history.shift_times(-clock.wall.lead_ms());
    }
}
