//! Picks out the commands that may need room. It runs for every write, so it asks the server only
//! for its memory.

use super::verbs::Verb;
use crate::redis::api::ClientInfo;

/// The server's ratio of memory to `maxmemory` is a single-precision number.
pub const FULL_RATIO: f32 = 1.0 - 2.0 * f32::EPSILON;

/// What the filter asks of the server. A simulated one answers too.
pub trait Probe {
    /// `None` for a client without a connection.
    fn client(&self, id: u64) -> Option<ClientInfo>;

    /// What the server compares with `maxmemory`, over `maxmemory`.
    fn used_ratio(&self) -> f32;

    fn writes_are_paused(&self) -> bool;

    /// Whether a command that was blocked or paused meets the memory check again, but not the filter.
    fn reruns_commands(&self) -> bool;
}

#[derive(Debug, Clone, Copy)]
pub struct Demand {
    pub cause: Cause,
    /// The bytes of the waiting command.
    pub request: u64,
    /// What it will allocate before a client that it wakes meets the memory check.
    pub growth: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The command in the filter. Queueing any command needs memory.
    Command {
        verb: Verb,
        may_be_queued: bool,
    },
    PauseEnded,
}

/// It is there while `approx.maxmemory` and `maxmemory` are both set.
pub struct Headroom {
    pub maxmemory: u64,
    /// A pause holds a write that will not fit, and that will not pass the filter again.
    pub owes_room: bool,
}

impl Headroom {
    /// The demand to meet before the command runs: its own, or that of writes that a pause held.
    #[inline]
    pub fn check(&mut self, own: Demand, probe: &impl Probe) -> Option<Demand> {
        let is_short = probe.used_ratio() + own.growth as f32 / self.maxmemory as f32 >= FULL_RATIO;
        if !(is_short || self.owes_room) {
            return None;
        }
        if probe.writes_are_paused() {
            let is_get = matches!(own.cause, Cause::Command { verb: Verb::Get, .. });
            self.owes_room |= !is_get && probe.reruns_commands();
            return None;
        }
        Some(self.after_pause(probe).unwrap_or(own))
    }

    #[inline]
    pub fn after_pause(&mut self, probe: &impl Probe) -> Option<Demand> {
        if !self.owes_room || probe.writes_are_paused() {
            return None;
        }
        self.owes_room = false;
        Some(Demand { cause: Cause::PauseEnded, request: 0, growth: 0 })
    }
}
