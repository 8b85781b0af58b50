//! Every command that a server lists, as the server itself describes it.

use super::wire::{Connection, Reply, Request};

/// Never drawn. Any other command is, including those of releases yet to come.
const EXCLUDED: &[(&str, &str)] = &[
    ("shutdown", "ends the server"),
    ("debug", "describes no arguments, and some of them end the server"),
    ("pfselftest", "computes for a second, and touches no key"),
    ("migrate", "contacts another address; `resharding` sends it to a node of its own"),
    ("cluster|meet", "contacts another address"),
    ("replicaof", "contacts another address"),
    ("slaveof", "contacts another address"),
    ("failover", "contacts another address, and ends the server's time as a primary"),
    ("sync", "makes the connection a replica's; the real replica sends PSYNC"),
    ("psync", "makes the connection a replica's; the real replica sends it"),
    ("cluster|syncslots", "is for nodes only; they send it in `resharding`"),
];

/// Drawn only on a standalone server, since they would take a cluster down.
const GIVE_UP_SLOTS: &[&str] = &["cluster|delslots", "cluster|delslotsrange"];

pub struct Command {
    /// In lower case, with a subcommand after a bar.
    pub name: String,
    /// Such as `hash` or `server`.
    pub group: String,
    pub arguments: Vec<Argument>,
    pub has_keys: bool,
    pub writes: bool,
    pub needs_memory: bool,
    pub has_random_output: bool,
    pub has_random_order: bool,
}

pub struct Argument {
    pub name: String,
    /// Such as `key`, `integer`, `oneof` or `block`.
    pub kind: String,
    pub token: Option<String>,
    pub is_optional: bool,
    pub repeats: bool,
    pub repeats_token: bool,
    /// A key whose old value the command does not read.
    pub is_destination: bool,
    pub parts: Vec<Argument>,
}

/// In the order of their names, which unlike the server's is the same in every run.
pub fn read(connection: &mut Connection, is_cluster: bool) -> Vec<Command> {
    let replies = connection.run(&["COMMAND", "COMMAND DOCS", "COMMAND LIST"].map(Request::line));
    let [infos, docs, names] = &replies[..] else { unreachable!() };
    let mut commands = Vec::new();
    collect(infos, docs, &mut commands);
    for name in names.items().iter().map(|name| name.text().to_lowercase()) {
        let is_found = |command: &Command| {
            command.name == name || command.name.starts_with(&format!("{name}|"))
        };
        assert!(commands.iter().any(is_found), "COMMAND LIST also has {name}");
    }
    commands.retain(|command| EXCLUDED.iter().all(|(name, _why)| *name != command.name));
    commands.retain(|command| !(is_cluster && GIVE_UP_SLOTS.contains(&command.name.as_str())));
    commands.sort_by(|a, b| a.name.cmp(&b.name));
    commands
}

fn collect(infos: &Reply, docs: &Reply, commands: &mut Vec<Command>) {
    for info in infos.items() {
        let [name, arity, flags, _, _, _, _, tips, key_specs, subcommands, ..] = info.items()
        else {
            panic!("not a command's description: {info:?}");
        };
        let doc = docs.field(name.text());
        collect(subcommands, doc.field("subcommands"), commands);
        let least_words = arity.text().trim_start_matches('-').parse::<usize>().unwrap();
        // Such as CLIENT, which is nothing without a subcommand.
        if least_words > 1 && !subcommands.items().is_empty() {
            continue;
        }
        commands.push(Command {
            name: name.text().to_lowercase(),
            group: doc.field("group").text().into(),
            arguments: arguments(doc, key_specs),
            has_keys: !key_specs.items().is_empty(),
            writes: flags.contains("write"),
            needs_memory: flags.contains("denyoom"),
            has_random_output: tips.contains("nondeterministic_output"),
            has_random_order: tips.contains("nondeterministic_output_order"),
        });
    }
}

fn arguments(parent: &Reply, key_specs: &Reply) -> Vec<Argument> {
    let argument = |doc: &Reply| {
        let (flags, token) = (doc.field("flags"), doc.field("token"));
        let spec_index = doc.field("key_spec_index").text().parse::<usize>().ok();
        let key_spec = spec_index.and_then(|index| key_specs.items().get(index));
        Argument {
            // Redis 7.0 has underscores and capitals where later releases have none.
            name: doc.field("name").text().to_lowercase().replace('_', "-"),
            kind: doc.field("type").text().into(),
            token: (*token != Reply::Nil).then(|| token.text().into()),
            is_optional: flags.contains("optional"),
            repeats: flags.contains("multiple"),
            repeats_token: flags.contains("multiple_token"),
            is_destination: key_spec.is_some_and(|spec| spec.field("flags").contains("OW")),
            parts: arguments(doc, key_specs),
        }
    };
    parent.field("arguments").items().iter().map(argument).collect()
}
