//! Draws the words of a command from its tree of arguments.

use rand::prelude::*;

use super::catalog::{Argument, Command};
use super::vocabulary;
use super::wire::Request;

/// The keys that drawn commands name. They share a slot.
pub const KEYS: [&str; 4] = ["{t}0", "{t}1", "{t}2", "{t}3"];

const OPTION_CHANCE: f64 = 0.4;

pub struct Drawn {
    pub request: Request,
    /// The keys whose values it reads.
    pub sources: Vec<&'static str>,
}

/// What a draw takes from outside the vocabulary.
#[derive(Clone, Copy)]
pub struct Material<'a> {
    /// For its first key. The others are drawn.
    pub key: &'static str,
    /// A value as the server's DUMP gives it.
    pub dump: &'a [u8],
    /// Of its first stored argument, if that is to be large.
    pub payload_bytes: Option<usize>,
}

pub fn draw(command: &Command, material: Material<'_>, rng: &mut SmallRng) -> Drawn {
    let drawn = Drawn { request: Request::of(command.name.split('|')), sources: Vec::new() };
    let repeats = rng.random_range(1..=2);
    let mut draw = Draw { command, material, rng, repeats, drawn };
    draw.all(&command.arguments);
    draw.drawn
}

struct Draw<'a> {
    command: &'a Command,
    material: Material<'a>,
    rng: &'a mut SmallRng,
    /// The same for every argument, since keys, their count and their ids or weights must agree.
    repeats: usize,
    drawn: Drawn,
}

impl Draw<'_> {
    fn all(&mut self, arguments: &[Argument]) {
        for argument in arguments.iter().filter(|argument| !vocabulary::is_left_out(argument)) {
            // A script's keys are optional, but have been counted.
            let is_counted = argument.kind == "key" && argument.token.is_none();
            if !argument.is_optional || is_counted || self.rng.random_bool(OPTION_CHANCE) {
                self.repeated(argument);
            }
        }
    }

    fn repeated(&mut self, argument: &Argument) {
        let times = if argument.repeats { self.repeats } else { 1 };
        for time in 0..times {
            if let Some(token) = &argument.token
                && (time == 0 || argument.repeats_token || argument.kind == "pure-token")
            {
                self.push(token);
            }
            self.value(argument);
        }
    }

    fn value(&mut self, argument: &Argument) {
        match argument.kind.as_str() {
            "pure-token" => {}
            "block" => self.all(&argument.parts),
            "oneof" => self.repeated_one_of(&argument.parts),
            "key" => self.key(argument),
            _ if vocabulary::is_count(argument) => self.push(self.repeats.to_string()),
            _ if argument.name == "serialized-value" => self.push(self.material.dump),
            _ => self.scalar(argument),
        }
    }

    fn repeated_one_of(&mut self, choices: &[Argument]) {
        let choice = choices.choose(self.rng).expect("a choice");
        self.repeated(choice);
    }

    fn key(&mut self, argument: &Argument) {
        let next = KEYS.choose(self.rng).unwrap();
        let key = std::mem::replace(&mut self.material.key, next);
        if !argument.is_destination && !self.drawn.sources.contains(&key) {
            self.drawn.sources.push(key);
        }
        self.push(key);
    }

    fn scalar(&mut self, argument: &Argument) {
        if vocabulary::is_payload(argument)
            && let Some(bytes) = self.material.payload_bytes.take()
        {
            self.push(vec![b'v'; bytes]);
            return;
        }
        let value = vocabulary::values(self.command, argument).choose(self.rng).unwrap();
        for word in value.split('\t') {
            self.push(word);
        }
    }

    fn push(&mut self, word: impl AsRef<[u8]>) {
        self.drawn.request.0.push(word.as_ref().to_vec());
    }
}
