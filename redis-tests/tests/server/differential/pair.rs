//! The two sides together, and what must be the same on both.
//!
//! The rule: an application cannot tell the module from the server's own policy, except by which
//! keys have gone and by the refusals that the manual lists.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use approx_harness::{Flavor, project_root};

use super::coverage::Progress;
use super::episode::Episode;
use super::replies::{has_certain_effect, normalize};
use super::side::{Evictor, LIMIT, Outcome, Side, Topology};
use super::traffic::{PAGE_BYTES, Step};

const HEADROOM: u64 = LIMIT / 10;
/// A large request needs room in the query buffer, in the spare buffer that follows it, in its key
/// and in a woken worker's reply, and the allocator rounds each up by a quarter at most. One server
/// may have that room left from a large victim, while the other has not.
const COPIES_OF_A_REQUEST: u64 = 5;
/// The module also makes room for its own tables, and works in batches.
const SPARE_EVICTIONS: u64 = LIMIT / 20 / PAGE_BYTES;
/// Once the module has evicted down to its level: the headroom, and the largest victim.
const MOST_UNUSED_BYTES: u64 = LIMIT * 2 / 5;
/// The longest that the module holds a write up. A busy machine can make that too short.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

pub struct Pair {
    pub ours: Side,
    pub native: Side,
    /// Redis 7.0 does not tell a module who sent a command.
    hides_senders: bool,
    pub has_other_module: bool,
    /// Of the module's side alone, for reasons that the manual lists.
    refusals: u64,
    /// Since the module's side was last within `maxmemory`. It holds writes up for a second in all.
    spell: Duration,
    evicted_keys: [u64; 2],
    differences: u64,
    manual: String,
}

/// What a step or an episode asks of a server.
#[derive(Default)]
struct Demand {
    request_bytes: u64,
    nested_bytes: u64,
    reply_bytes: u64,
    is_held_by_pause: bool,
}

impl Pair {
    pub fn start(flavor: Flavor, topology: Topology) -> Self {
        let [mut ours, native] = in_parallel(Evictor::BOTH, |by| Side::start(flavor, topology, by));
        Self {
            hides_senders: ours.admin().info_text("redis_version").starts_with("7.0."),
            ours,
            native,
            has_other_module: false,
            refusals: 0,
            spell: Duration::ZERO,
            evicted_keys: [0; 2],
            differences: 0,
            manual: std::fs::read_to_string(project_root().join("docs/operations.md")).unwrap(),
        }
    }

    pub fn on_both<T: Send>(&mut self, action: impl Fn(&mut Side) -> T + Sync) -> [T; 2] {
        in_parallel([&mut self.ours, &mut self.native], action)
    }

    pub fn take(&mut self, step: &Step) {
        let demand = Demand {
            request_bytes: step.request_bytes(),
            nested_bytes: step.nested_bytes(),
            reply_bytes: self.ours.clients().own_invalidation_bytes(step),
            is_held_by_pause: matches!(step, Step::Paused { .. }),
        };
        self.compare_memory(step, &demand, |side| side.take(step));
    }

    /// `None` if a refusal or an eviction has made the two sides' replies incomparable.
    pub fn play(&mut self, episode: &Episode<'_>) -> Option<Progress> {
        let request_bytes = episode.requests.iter().map(|request| request.bytes()).sum();
        let demand = Demand { request_bytes, ..Demand::default() };
        let [ours, native] = self.compare_memory(episode, &demand, |side| side.play(episode));
        if ours.refusal.is_some() || native.refusal.is_some() {
            // Or the next episodes would be refused too.
            self.on_both(Side::check_clients);
            self.on_both(Side::reconnect);
            return None;
        }
        if ours.lost_drawn_key || native.lost_drawn_key {
            return None;
        }
        let result = native.replies.get(episode.result_at..=episode.result_at);
        let progress = Progress::of(result.unwrap_or_default());
        let replies = [ours.replies, native.replies].map(|replies| normalize(episode, replies));
        if replies[0] != replies[1] {
            let [ours, native] = replies.map(|replies| format!("{replies:?}"));
            self.report(format!(
                "the replies differ for {episode:?}\nmodule: {ours:.2000}\nnative: {native:.2000}"
            ));
        }
        if has_certain_effect(episode.command) && ours.values != native.values {
            self.report(format!("the keys differ after {episode:?}"));
        }
        Some(progress)
    }

    /// Runs `action` on both sides, and compares what they refuse and how many keys they evict.
    fn compare_memory(
        &mut self,
        what: &dyn Debug,
        demand: &Demand,
        action: impl Fn(&mut Side) -> Outcome + Sync,
    ) -> [Outcome; 2] {
        let _shown_on_panic = During(what);
        // The server may free spare buffers at any moment, so they are read before and after.
        let is_large = demand.request_bytes > HEADROOM / 10;
        let buffers_before = if is_large { self.ours.request_buffers() } else { 0 };
        let started = Instant::now();
        let [ours, native] = self.on_both(action);
        let took = started.elapsed();
        self.spell += took;
        let what = || format!("{:.600}", format!("{what:?}"));
        if let (Some(refusal), None) = (&ours.refusal, &native.refusal) {
            let buffers = self.ours.request_buffers().max(buffers_before);
            if !self.is_explained(demand, buffers) {
                let state = self.ours.admin().info_text("approx_overall");
                self.report(format!("only the module said {refusal:?} to {}\nin {took:?}, with {buffers} bytes of buffers and {state}", what()));
            }
        }
        if !self.ours.is_over_maxmemory() {
            self.spell = Duration::ZERO;
        }
        let bytes = COPIES_OF_A_REQUEST * demand.request_bytes + 2 * demand.nested_bytes;
        let allowed = native.evicted_keys + bytes / PAGE_BYTES + SPARE_EVICTIONS;
        // The module can learn late that an earlier step's bytes were data, and not a buffer. It
        // then catches up, but no further than to its level.
        if ours.evicted_keys > allowed && self.ours.unused_bytes() > MOST_UNUSED_BYTES {
            self.report(format!(
                "the module evicted {} keys, and the server's own policy {}, for {}",
                ours.evicted_keys,
                native.evicted_keys,
                what()
            ));
        }
        self.evicted_keys[0] += ours.evicted_keys;
        self.evicted_keys[1] += native.evicted_keys;
        [ours, native]
    }

    /// The run goes on, so that one fault does not hide another.
    fn report(&mut self, difference: String) {
        eprintln!("{difference}");
        self.differences += 1;
    }

    pub fn finish(mut self, steps: u64) {
        assert_eq!(self.differences, 0, "the two sides differed, as shown above");
        assert!(self.refusals <= steps / 10, "{} refusals in {steps} steps", self.refusals);
        let [ours, native] = self.evicted_keys;
        assert!(ours <= 2 * native, "the module evicted {ours} keys, and the server {native}");
        assert!(self.ours.admin().info("approx_evicted_ahead_keys") > steps);
        in_parallel([self.ours, self.native], Side::finish);
    }

    /// Whether the manual lists a reason for a refusal. All but the first are counted.
    fn is_explained(&mut self, demand: &Demand, buffer_bytes: u64) -> bool {
        if self.hides_senders && self.has_other_module {
            return self.manual.contains("another module is loaded");
        }
        self.refusals += 1;
        if buffer_bytes + 2 * demand.request_bytes > LIMIT * 6 / 10 {
            return self.manual.contains("would not fit");
        }
        if self.spell >= LONGEST_HOLD {
            return self.manual.contains("Eviction needs more than that second");
        }
        if demand.reply_bytes > HEADROOM / 2 {
            return self.manual.contains("fill the headroom");
        }
        demand.is_held_by_pause && self.manual.contains("held by a pause")
    }
}

/// Names the step or the episode in which a server crashed or hung.
struct During<'a>(&'a dyn Debug);

impl Drop for During<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("during {:.600}", format!("{:?}", self.0));
        }
    }
}

/// Much of a side's time is spent waiting for its server.
pub fn in_parallel<S: Send, T: Send>(sides: [S; 2], action: impl Fn(S) -> T + Sync) -> [T; 2] {
    let [first, second] = sides;
    std::thread::scope(|scope| {
        let other = scope.spawn(|| action(second));
        [action(first), other.join().expect("the second side succeeds")]
    })
}
