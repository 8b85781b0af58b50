//! One drawn command, with all that its connection sends: the keys that it needs before it, and a
//! look at the connection's state after it.

use rand::prelude::*;

use super::arguments::{self, KEYS, Material};
use super::catalog::Command;
use super::side::LIMIT;
use super::vocabulary::{LIBRARY, RECIPES, SCRIPT};
use super::wire::Request;

/// After these the standing clients connect again, since they have been closed, or what they have
/// cached or counted is void.
const DISRUPTIVE: &[&str] = &["flushall", "flushdb", "swapdb", "client|kill", "config|resetstat"];
/// Groups whose commands take a key of any type.
const UNTYPED: &[&str] = &["generic", "server", "scripting", "transactions"];
const LARGE_CHANCE: f64 = 0.1;

/// The way in which the command reaches the server.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Route {
    Direct,
    Transaction,
    Script,
}

/// What there is to draw from.
pub struct Repertoire {
    pub commands: Vec<Command>,
    pub databases: u32,
    /// A value as the server's DUMP gives it.
    pub dump: Vec<u8>,
}

pub struct Episode<'a> {
    pub command: &'a Command,
    pub route: Route,
    pub requests: Vec<Request>,
    /// The place of the reply that holds the command's result. Each request before it has one reply.
    pub result_at: usize,
}

impl std::fmt::Debug for Episode<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:?}", self.requests)
    }
}

pub fn is_disruptive(command: &Command) -> bool {
    DISRUPTIVE.contains(&command.name.as_str())
}

/// Whether it is also sent in transactions and scripts.
pub fn may_be_nested(command: &Command) -> bool {
    // Recovery from a disruption takes as long as a hundred episodes. And Valkey 9.0 aborts when a
    // script's CLUSTER SETSLOT waits for the replica.
    !is_disruptive(command) && command.name != "cluster|setslot"
}

impl Repertoire {
    pub fn episode<'a>(
        &self,
        command: &'a Command,
        route: Route,
        rng: &mut SmallRng,
    ) -> Episode<'a> {
        let is_large = command.needs_memory && command.has_keys && rng.random_bool(LARGE_CHANCE);
        let payload_bytes = is_large.then(|| rng.random_range(0..LIMIT as usize / 6));
        let material = Material { key: KEYS[0], dump: &self.dump, payload_bytes };
        let drawn = arguments::draw(command, material, rng);

        let mut requests = vec![Request::line(&format!("SELECT {}", self.database(rng)))];
        if rng.random() {
            requests.push(Request::line("HELLO 3"));
        }
        if command.group == "scripting" {
            requests.push(Request::of(["SCRIPT", "LOAD", SCRIPT]));
            requests.push(Request::of(["FUNCTION", "LOAD", "REPLACE", LIBRARY]));
        }
        for key in drawn.sources {
            requests.extend(self.make_key(key, &command.group, rng));
        }
        requests.extend(send_by(route, drawn.request));
        let result_at = requests.len() - 1;
        requests.extend(["CLIENT INFO", "QUIT"].map(Request::line));
        Episode { command, route, requests, result_at }
    }

    pub fn database(&self, rng: &mut SmallRng) -> u32 {
        rng.random_range(0..self.databases)
    }

    /// Mostly of the group's type; sometimes of another, or not at all.
    fn make_key(&self, key: &'static str, group: &str, rng: &mut SmallRng) -> Vec<Request> {
        let group = match rng.random_range(0..12) {
            0 => return Vec::new(),
            1 => RECIPES.choose(rng).unwrap().0,
            _ if UNTYPED.contains(&group) => RECIPES.choose(rng).unwrap().0,
            _ => group,
        };
        if let Some((_, lines)) = RECIPES.iter().find(|recipe| recipe.0 == group) {
            return lines.iter().map(|line| Request::line(&line.replace("KEY", key))).collect();
        }
        // A type with no recipe is made by a few of its own commands.
        let may_create = |command: &&Command| {
            command.group == group && command.needs_memory && !command.has_random_output
        };
        let creators: Vec<_> = self.commands.iter().filter(may_create).collect();
        let material = Material { key, dump: &self.dump, payload_bytes: None };
        let create = |_| Some(arguments::draw(creators.choose(rng)?, material, rng).request);
        (0..4).filter_map(create).collect()
    }
}

fn send_by(route: Route, request: Request) -> Vec<Request> {
    match route {
        Route::Direct => vec![request],
        // The WATCH shows whether anything but the client has touched the key.
        Route::Transaction => vec![
            Request::of(["WATCH", KEYS[0]]),
            Request::line("MULTI"),
            request,
            Request::line("EXEC"),
        ],
        Route::Script => {
            let mut call = Request::of(["EVAL", "return redis.pcall(unpack(ARGV))", "1", KEYS[0]]);
            call.0.extend(request.0);
            vec![call]
        }
    }
}
