//! What COMMAND DOCS, redis-cli's hints and APPROX.HELP say.

use std::ffi::CStr;

use crate::redis::api::ArgKind::{self, Block, Double, Integer, Key, OneOf, Pattern, Text, Token};
use crate::redis::api::{Arg, Command, Reply};

const fn arg(name: &'static CStr, kind: ArgKind) -> Arg {
    Arg { name, token: None, kind, optional: false, multiple: false }
}

const fn after(token: &'static CStr, name: &'static CStr, kind: ArgKind) -> Arg {
    Arg { token: Some(token), ..arg(name, kind) }
}

const fn option(token: &'static CStr, name: &'static CStr, kind: ArgKind) -> Arg {
    Arg { optional: true, ..after(token, name, kind) }
}

const fn word(token: &'static CStr) -> Arg {
    after(token, token, Token)
}

const MATCH: Arg = option(c"MATCH", c"pattern", Pattern);
const EXCEPT: Arg = Arg { multiple: true, ..option(c"EXCEPT", c"exception", Pattern) };
const DB: Arg = option(c"DB", c"db", OneOf(&[arg(c"index", Integer), word(c"ALL")]));
const VOLATILE: Arg = option(c"VOLATILE", c"volatile", Token);
const MINIDLE: Arg = option(c"MINIDLE", c"time", Text);
const SAMPLES: Arg = option(c"SAMPLES", c"samples", OneOf(&[arg(c"count", Integer), word(c"ALL")]));
const BYTES: Arg = after(c"BYTES", c"bytes", Text);
const TARGET: Arg = after(c"TARGET", c"target", Text);
const FRACTION: Arg = after(c"FRACTION", c"fraction", Double);
const NAMES: Arg = after(
    c"NAMES",
    c"names",
    Block(&[arg(c"count", Integer), Arg { multiple: true, ..arg(c"name", Text) }]),
);
const POLICY: Arg = option(
    c"POLICY",
    c"policy",
    OneOf(&[
        word(c"LRU"),
        word(c"LFU"),
        word(c"2Q"),
        word(c"ADAPTIVE"),
        word(c"TTL"),
        word(c"RANDOM"),
        word(c"FIRST"),
    ]),
);

const EVERY_NODE: Option<&CStr> = Some(c"request_policy:all_nodes response_policy:all_succeeded");
const EVERY_SHARD: Option<&CStr> =
    Some(c"request_policy:all_shards response_policy:special nondeterministic_output");

const ADMIN: Command = Command {
    name: c"",
    summary: c"",
    complexity: c"O(N) in the number of budgets and patterns",
    flags: c"admin deny-script allow-stale",
    acl_categories: c"admin slow dangerous",
    tips: None,
    arity: 2,
    args: &[],
    subcommands: &[],
};
const CONTAINER: Command = Command { flags: c"", acl_categories: c"slow", arity: -2, ..ADMIN };
const HELP_COMMAND: Command = Command {
    name: c"help",
    summary: c"Lists the APPROX commands and their options.",
    complexity: c"O(1)",
    flags: c"fast allow-stale allow-loading no-monitor",
    acl_categories: c"fast",
    ..ADMIN
};
const READER: Command = Command {
    complexity: c"O(N) in the keys visited, in slices",
    flags: c"readonly",
    acl_categories: c"keyspace read slow",
    tips: EVERY_SHARD,
    ..ADMIN
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: c"approx.evict",
        summary: c"Deletes the worst-ranked keys of a scope until a goal is met.",
        flags: c"write",
        acl_categories: c"keyspace write slow dangerous",
        arity: -1,
        args: &[
            arg(
                c"goal",
                OneOf(&[
                    BYTES,
                    after(c"KEYS", c"keys", Integer),
                    TARGET,
                    FRACTION,
                    after(c"IDLE", c"time", Text),
                    NAMES,
                ]),
            ),
            MATCH,
            EXCEPT,
            DB,
            VOLATILE,
            POLICY,
            option(c"METHOD", c"method", OneOf(&[word(c"AUTO"), word(c"POOL"), word(c"CUTOFF")])),
            MINIDLE,
            option(c"SAMPLES", c"per-victim", Integer),
            option(c"RATE", c"keys-per-second", Integer),
            option(c"DRYRUN", c"dryrun", Token),
            option(c"WITHKEYS", c"withkeys", Token),
            option(c"FREQ", c"counter", Integer),
            option(c"WITHDUMPS", c"withdumps", Token),
        ],
        ..READER
    },
    Command {
        name: c"approx.cutoff",
        summary: c"Returns the idle age above which a given amount of a scope lies.",
        arity: -1,
        args: &[
            arg(c"amount", OneOf(&[BYTES, TARGET, FRACTION])),
            MATCH,
            EXCEPT,
            DB,
            VOLATILE,
            option(c"ACCURACY", c"alpha", Double),
            option(c"WEIGHT", c"weight", OneOf(&[word(c"BYTES"), word(c"KEYS")])),
            SAMPLES,
            option(c"WITHSKETCH", c"withsketch", Token),
            option(
                c"SKETCHES",
                c"sketches",
                Block(&[arg(c"count", Integer), Arg { multiple: true, ..arg(c"sketch", Text) }]),
            ),
        ],
        ..READER
    },
    Command {
        name: c"approx.size",
        summary: c"Estimates the bytes of a scope, with a 95% interval.",
        arity: -1,
        args: &[
            Arg { optional: true, ..NAMES },
            MATCH,
            EXCEPT,
            DB,
            VOLATILE,
            SAMPLES,
            option(c"GROUPBY", c"delimiter", Text),
            option(c"DEPTH", c"depth", Integer),
        ],
        ..READER
    },
    Command {
        name: c"approx.curve",
        summary: c"Returns the miss ratios that other limits would have given.",
        complexity: c"O(1)",
        arity: -1,
        args: &[Arg {
            optional: true,
            ..arg(c"subject", OneOf(&[after(c"BUDGET", c"name", Text), word(c"RESET")]))
        }],
        ..READER
    },
    Command {
        name: c"approx.families",
        summary: c"Lists the memory, traffic and refill time of each shape of key.",
        arity: -1,
        args: &[option(c"COUNT", c"count", Integer), Arg { optional: true, ..word(c"WITHKEYS") }],
        ..READER
    },
    Command {
        name: c"approx.inspect",
        summary: c"Shows a key's idle time, counter, rank, size, budgets and protection.",
        complexity: ADMIN.complexity,
        tips: Some(c"nondeterministic_output"),
        args: &[arg(c"key", Key)],
        ..READER
    },
    Command {
        name: c"approx.budget",
        summary: c"Manages the byte limits of scopes.",
        subcommands: &[
            Command {
                name: c"set",
                summary: c"Holds a scope to a number of bytes.",
                tips: EVERY_NODE,
                arity: -4,
                args: &[
                    arg(c"name", Text),
                    arg(c"bytes", Text),
                    MATCH,
                    EXCEPT,
                    DB,
                    VOLATILE,
                    POLICY,
                    MINIDLE,
                    option(c"RESERVE", c"reserve", Text),
                    option(c"EACH", c"delimiter", Text),
                    option(c"DEPTH", c"depth", Integer),
                ],
                ..ADMIN
            },
            Command {
                name: c"del",
                summary: c"Removes a budget.",
                tips: EVERY_NODE,
                arity: 3,
                args: &[arg(c"name", Text)],
                ..ADMIN
            },
            Command {
                name: c"list",
                summary: c"Lists the budgets and their use.",
                tips: EVERY_SHARD,
                ..ADMIN
            },
            HELP_COMMAND,
        ],
        ..CONTAINER
    },
    Command {
        name: c"approx.protect",
        summary: c"Manages the patterns of keys that the module never deletes.",
        subcommands: &[
            Command {
                name: c"add",
                summary: c"Protects a pattern.",
                tips: EVERY_NODE,
                arity: 3,
                args: &[arg(c"pattern", Pattern)],
                ..ADMIN
            },
            Command {
                name: c"del",
                summary: c"Removes a pattern.",
                tips: EVERY_NODE,
                arity: 3,
                args: &[arg(c"pattern", Pattern)],
                ..ADMIN
            },
            Command { name: c"list", summary: c"Lists the protected patterns.", ..ADMIN },
            HELP_COMMAND,
        ],
        ..CONTAINER
    },
    Command {
        name: c"approx.unsaved",
        summary: c"Lists the settings that a restart would change.",
        complexity: c"O(N) in the size of the config file",
        tips: EVERY_NODE,
        arity: 1,
        ..ADMIN
    },
    Command { name: c"approx.help", arity: 1, ..HELP_COMMAND },
    Command {
        name: c"approx.makeroom",
        summary: c"Refuses every caller. It is kept for the ACL rules that name it.",
        flags: c"admin deny-script no-monitor",
        arity: 1,
        ..ADMIN
    },
];

const HELP: &str = "\
A <scope> is [MATCH pattern] [EXCEPT pattern]... [DB n|ALL] [VOLATILE]; by default, the selected database.
A <policy> is lru, lfu, 2q, adaptive, ttl, random or first.
Bytes can be 1.5gb, a budget also 10%, and ms can be 30s or 1h.
APPROX.EVICT BYTES n | KEYS n | TARGET n | FRACTION f | IDLE ms <scope> [POLICY <policy>]
             [METHOD auto|pool|cutoff] [MINIDLE ms] [SAMPLES n] [RATE n] [DRYRUN] [WITHKEYS]
    Free n bytes, n keys or that share, shrink the scope to n bytes, or drop what has been idle that long.
APPROX.EVICT NAMES count name ... [IDLE ms] [FREQ n] [VOLATILE] [WITHDUMPS]
    Delete those of these keys that are idle that long, or whose LFU counter is at most n.
APPROX.CUTOFF BYTES n | TARGET n | FRACTION f <scope> [ACCURACY alpha] [WEIGHT bytes|keys]
              [SAMPLES n|ALL] [WITHSKETCH] [SKETCHES count sketch ...]
    The idle age above which that much data lies.
APPROX.SIZE <scope> [SAMPLES n|ALL] [GROUPBY delimiter [DEPTH n]]
    The bytes in the scope, with a 95% interval.
APPROX.SIZE NAMES count name ...
    Each key's type, bytes, TTL, idle time, LFU counter and protection.
APPROX.CURVE [BUDGET name] | RESET
    The miss ratios of adaptive and of exact LRU at other limits. It needs approx.advisor.
APPROX.FAMILIES [COUNT n] [WITHKEYS]
    The memory, traffic and refill time of each shape of key. It needs approx.advisor.
APPROX.BUDGET SET name bytes <scope> [POLICY <policy>] [MINIDLE ms] [RESERVE bytes | EACH delimiter [DEPTH n]]
APPROX.BUDGET DEL name | LIST
    Hold a scope, or each prefix in it, to a size, in the background. No other budget takes it below its reserve.
APPROX.PROTECT ADD pattern | DEL pattern | LIST
    Keys that this module never deletes.
APPROX.INSPECT key
    A key's idle time, counter, rank, size, budgets and protection.
APPROX.UNSAVED
    The settings that a restart would change, and whether CONFIG REWRITE is safe.
APPROX.HELP
    This text. See also INFO approx and CONFIG GET approx.*";

pub fn help() -> Reply {
    Reply::Array(HELP.lines().map(Reply::Status).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::syntax::{
        Refusal, parse_budget, parse_cutoff, parse_evict, parse_named_evict, parse_size,
    };

    /// The keywords that start an option, without those that are its values.
    fn options(args: &[Arg]) -> Vec<&'static str> {
        let mut found = Vec::new();
        for arg in args {
            match (arg.token, arg.kind) {
                (Some(token), _) => found.push(token.to_str().unwrap()),
                (None, OneOf(choices)) => found.extend(options(choices)),
                _ => {}
            }
        }
        found.sort_unstable();
        found
    }

    #[test]
    fn docs_help_and_parsers_list_the_same_options() {
        let command = |name: &CStr| COMMANDS.iter().find(|command| command.name == name).unwrap();
        let listed = |refusal: Refusal| refusal.split_once("options are ").unwrap().1.to_string();
        let evict = listed(parse_evict(&[b"?"], 0).unwrap_err());
        let by_names = listed(parse_named_evict(&[b"0", b"?"]).unwrap_err());
        let lists = [
            (command(c"approx.evict"), format!("{evict}, NAMES, {by_names}")),
            (command(c"approx.cutoff"), listed(parse_cutoff(&[b"?"], 0).unwrap_err())),
            (command(c"approx.size"), listed(parse_size(&[b"?"], 0).unwrap_err()) + ", NAMES"),
            (
                &command(c"approx.budget").subcommands[0],
                listed(parse_budget(&[b"b", b"1mb", b"?"], 0).unwrap_err()),
            ),
        ];
        for (command, list) in lists {
            let mut parsed: Vec<_> = list.split(", ").collect();
            parsed.sort_unstable();
            parsed.dedup();
            assert_eq!(options(command.args), parsed);
            assert_eq!(parsed.iter().find(|option| !HELP.contains(**option)), None);
        }
    }
}
